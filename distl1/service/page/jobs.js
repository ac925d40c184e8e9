// A card for each job. Cards change in place, so that focus and selected text stay.

const cards = new Map();

const figure = (number) => String(Number(number.toPrecision(6)));

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

async function showJobs(jobs) {
  for (const [id, card] of cards) {
    if (jobs.some((job) => job.id === id)) continue;
    card.remove();
    cards.delete(id);
  }
  const list = find("#jobs");
  jobs.forEach((job, place) => {
    if (!cards.has(job.id)) {
      cards.set(job.id, newCard(job));
      list.insertBefore(cards.get(job.id), list.children[place] ?? null);
    }
    update(cards.get(job.id), job);
  });
  find("#no-jobs").hidden = jobs.length > 0;
  await Promise.all(jobs.map((job) => drawCurve(cards.get(job.id), job)));
}

function newCard(job) {
  const card = find("#job").content.firstElementChild.cloneNode(true);
  const { source, output, rank, fit } = job.request;
  const isFit = job.kind !== "fill";
  const when = new Date(job.submitted_at).toLocaleString();
  find("h3", card).textContent = {
    fit: `Fit of ${source}, rank\u00a0${rank}`,
    fill: `Fill of ${source}`,
    update: `Update of ${fit} with ${source}`,
  }[job.kind];
  find(".origin", card).textContent = `To ${output} · ${when} · ${job.id}`;
  find(".download", card).textContent = isFit ? "Download the factors" : "Download the filled data";

  function onClick(selector, notice, action) {
    const button = find(selector, card);
    button.onclick = async () => {
      find(".waiting", card).textContent = notice;
      await whileBusy(button, find(".refusal", card), () => action(`jobs/${job.id}`));
      find(".waiting", card).textContent = "";
    };
  }
  onClick(".cancel", "", async (path) => {
    update(card, await (await send(`${path}/cancel`, { method: "POST" })).json());
  });
  onClick(".report", "Fetching the report…", async (path) => openReport(await fetchFile(`${path}/report`)));
  onClick(".download", "Fetching the file…", async (path) => {
    const file = await fetchFile(`${path}/${isFit ? "factors" : "filled"}`);
    element("a", file).click();
    setTimeout(() => URL.revokeObjectURL(file.href), 60_000);
  });
  return card;
}

function update(card, job) {
  const isActive = ["queued", "running"].includes(job.state);
  card.dataset.state = job.state;
  setText(find(".state", card), isActive && job.cancel_requested ? "stopping" : job.state);
  setText(find(".progress", card), progressOf(job).filter(Boolean).join(" · "));
  setText(find(".cause", card), job.error ?? "");
  const warnings = find(".warnings", card);
  if (warnings.textContent !== job.warnings.join("")) {
    warnings.replaceChildren(...job.warnings.map((textContent) => element("li", { textContent })));
  }
  find(".cancel", card).hidden = !isActive;
  find(".download", card).hidden = job.state !== "succeeded";
  find(".report", card).hidden = job.state !== "succeeded" || job.kind === "update";
}

function progressOf(job) {
  const facts = job.summary ?? {};
  if (job.kind === "fill" && job.summary) {
    const errors = Object.entries(facts.held_out ?? {}).map(([name, error]) => `${name} ${error?.toPrecision(3)}`);
    const units = facts.error_units ? `, in units of each ${facts.error_units.slice(0, -1)}'s spread` : "";
    const check = `error on hidden entries${units}: ${errors.join(", ")}`;
    return [`${facts.gaps.toLocaleString()} gaps`, errors.length && check];
  }
  return [
    job.state === "running" && job.phase && `phase ${job.phase}`,
    job.iteration && `${job.kind === "fit" ? "iteration" : "round"} ${job.iteration}`,
    job.objective !== null && `objective ${figure(job.objective)}`,
    job.request.rank === "auto" && facts.rank && `chose rank ${facts.rank}`,
    job.attempts > 1 && `attempt ${job.attempts}`,
  ];
}

async function drawCurve(card, job) {
  if (job.objective === null || card.dataset.drawn === String(job.iteration)) return;
  const { iterations, objectives } = await get(`jobs/${job.id}/curve`);
  card.dataset.drawn = job.iteration;
  if (iterations.length < 2) return;
  const [first, last] = [iterations[0], iterations.at(-1)];
  const [low, high] = [Math.min(...objectives), Math.max(...objectives)];
  const points = iterations.map((iteration, i) => [
    (100 * (iteration - first)) / (last - first),
    high > low ? (100 * (high - objectives[i])) / (high - low) : 50,
  ]);
  find("polyline", card).setAttribute("points", points.join(" "));
  find("figcaption", card).textContent =
    `The objective in iterations ${first} to ${last}, between ${figure(high)} and ${figure(low)}`;
  find("figure", card).hidden = false;
}

// A link cannot carry the token, so the file is fetched. This gives the properties of a link to it.
async function fetchFile(path) {
  const response = await send(path);
  const [, plain, encoded] = response.headers
    .get("Content-Disposition")
    .match(/filename="(.*)"|filename\*=utf-8''(.*)/i);
  return { href: URL.createObjectURL(await response.blob()), download: plain ?? decodeURIComponent(encoded) };
}

function openReport(file) {
  URL.revokeObjectURL(find("#save-report").href);
  Object.assign(find("#save-report"), file);
  find("iframe").src = file.href;
  find("dialog").showModal();
}

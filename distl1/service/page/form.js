// The form for a new job. Its fields follow from the API's schema.

const KINDS = {
  fit: { path: "jobs", schema: "Submission" },
  fill: { path: "jobs/fill", schema: "FillSubmission" },
};
const PART_NAMES = { bounds: ["low", "high"], long: ["row", "column", "value"], interval: ["level", "low", "high"] };

const alternatives = (schema) => schema.anyOf ?? [schema];
const allows = (schema, type) => alternatives(schema).find((each) => each.type === type);

// Text that fits none of the types is sent as it is, so that the service says what is wrong.
function parse(text, schema) {
  const list = allows(schema, "array");
  if (list?.items) return text.split(",").map((part) => parse(part.trim(), list.items));
  if (allows(schema, "object") && text.includes("=")) {
    const pairs = text.split(",").map((part) => part.match(/^\s*(.*?)\s*=([^=]*)$/)?.slice(1) ?? [part, ""]);
    const kind = Object.values(allows(schema, "object").patternProperties)[0];
    return Object.fromEntries(pairs.map(([name, value]) => [name, parse(value, kind)]));
  }
  if (allows(schema, "null") && text === "") return null;
  if (allows(schema, "string") && text === "''") return "";
  if (allows(schema, "boolean") && ["true", "false"].includes(text)) return text === "true";
  if (allows(schema, "number") && allows(schema, "null") && text === "none") return null;
  const number = text.trim() ? Number(text) : NaN;
  if (allows(schema, "number") && Number.isFinite(number)) return number;
  if (allows(schema, "integer") && Number.isSafeInteger(number)) return number;
  return text;
}

function choices(schema) {
  const each = alternatives(schema)
    .filter((one) => one.type !== "null")
    .map((one) => (one.type === "boolean" ? ["true", "false"] : one.enum));
  return each.every(Boolean) ? each.flat() : null;
}

// The controls of a field, and a function for its value, which is undefined if it is left empty.
function controls(name, schema) {
  if (schema.type === "boolean") {
    const box = element("input", { type: "checkbox" });
    return { inputs: [box], value: () => box.checked || undefined };
  }
  const parts = allows(schema, "array")?.prefixItems;
  if (parts) {
    const inputs = parts.map((_, i) => element("input", { placeholder: PART_NAMES[name]?.[i] ?? i + 1 }));
    for (const input of inputs) input.setAttribute("aria-label", `${schema.title}: ${input.placeholder}`);
    const values = () => inputs.map((input, i) => parse(input.value, parts[i]));
    return { inputs, value: () => (inputs.some((input) => input.value) ? values() : undefined) };
  }
  const options = choices(schema);
  const input = options
    ? element("select")
    : element("input", { placeholder: schema.default ?? "", spellcheck: false, autocapitalize: "off" });
  if (options) {
    const others = options.filter((option) => option !== schema.default);
    input.append(new Option(schema.default ?? "", ""), ...others.map((option) => new Option(option)));
  }
  return { inputs: [input], value: () => (input.value ? parse(input.value, schema) : undefined) };
}

function field(name, schema, required) {
  const { inputs, value } = controls(name, schema);
  const label = element("label", { textContent: schema.title, htmlFor: `field-${name}` });
  const help = element("small", { id: `help-${name}`, textContent: schema.description });
  if (allows(schema, "array")?.items) help.append(" Separate several with commas.");
  Object.assign(inputs[0], { id: label.htmlFor, required });
  inputs[0].setAttribute("aria-describedby", help.id);
  const row = element("div", { className: "parts" });
  row.append(...inputs);
  const node = element("div", { className: "field" });
  if (schema.type === "boolean") row.append(label);
  else node.append(label);
  node.append(row, help);
  return { name, node, required, value };
}

function setUpForm(schemas, onAccepted) {
  const form = find("#submission");
  const fields = {};
  for (const [kind, { schema }] of Object.entries(KINDS)) {
    const { properties, required } = schemas[schema];
    fields[kind] = Object.entries(properties).map(([name, one]) => field(name, one, required.includes(name)));
  }

  find("#kinds").onchange = () => {
    const source = find("#field-source")?.value ?? "";
    const nodes = (required) =>
      fields[form.elements.kind.value].filter((one) => one.required === required).map((one) => one.node);
    find("#main-fields").replaceChildren(...nodes(true));
    find("#more-fields").replaceChildren(...nodes(false));
    find("#field-source").value = source;
  };
  find("#kinds").onchange();

  form.onsubmit = (event) => {
    event.preventDefault();
    whileBusy(find("#submit"), find("#refusal"), async () => {
      find("#accepted").textContent = "";
      const kind = form.elements.kind.value;
      const body = JSON.stringify(Object.fromEntries(fields[kind].map((one) => [one.name, one.value()])));
      const headers = { "Content-Type": "application/json" };
      const job = await (await send(KINDS[kind].path, { method: "POST", headers, body })).json();
      find("#accepted").textContent = `Submitted as job ${job.id}.`;
      onAccepted();
    });
  };
}

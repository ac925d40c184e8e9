BEGIN TRANSACTION;
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    idempotency_key TEXT UNIQUE,
    request TEXT NOT NULL,
    reads TEXT NOT NULL,  -- a JSON list of paths under the root, with links resolved
    writes TEXT NOT NULL,  -- one such path
    state TEXT NOT NULL DEFAULT 'queued',
    submitted_at TEXT NOT NULL,
    started_at TEXT,
    finished_at TEXT,
    attempts INTEGER NOT NULL DEFAULT 0,
    stalls INTEGER NOT NULL DEFAULT 0,  -- interruptions since the last new iteration
    cancel_requested INTEGER NOT NULL DEFAULT 0,
    phase TEXT,
    iteration INTEGER NOT NULL DEFAULT 0,
    objective REAL,
    error TEXT,
    warnings TEXT NOT NULL DEFAULT '[]',
    summary TEXT NOT NULL DEFAULT 'null'
);
INSERT INTO "jobs" VALUES(1,'ee795ab163e44265',NULL,'{"source":"X.csv","output":"filled.csv","mask":null,"overwrite":false,"resume":false,"min_workers":null,"model":null,"save_model":"model.zarr","interval":[0.9,"low.csv","high.csv"],"draw":null,"time":null,"bounds":null,"seed":0,"repair":false,"by":["site"],"season":["1D",7.0],"discrete":false,"circular":{"wind":360.0},"max_gap":null,"variable":null,"mask_variable":null,"missing":null,"sample_dim":null,"delimiter":null,"decimal":null,"encoding":null,"header":null,"row_labels":null,"skip_rows":null,"label_columns":null,"long":null,"absent":null}','["X.csv", "filled.csv.unfinished"]','filled.csv
low.csv
high.csv
model.zarr','queued','2026-12-24T19:32:20.311+00:00',NULL,NULL,0,0,0,NULL,0,NULL,NULL,'[]','null');
CREATE TABLE objectives (
    job TEXT NOT NULL REFERENCES jobs (id),
    iteration INTEGER NOT NULL,
    objective REAL NOT NULL,
    PRIMARY KEY (job, iteration)
) WITHOUT ROWID;
CREATE INDEX jobs_by_state ON jobs (state);
COMMIT;
PRAGMA user_version = 3;

-- A job database of schema version 1. Every later release has to open it: never edit it.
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
INSERT INTO "jobs" VALUES(1,'e21e4bf282b549d8','first','{"source":"X.zarr","rank":2,"output":"fit.zarr","mask":null,"variable":null,"mask_variable":null,"missing":null,"sample_dim":null,"method":"robust","ridge":0.0,"center":null,"seed":0,"max_iter":null,"tol":null,"overwrite":false,"resume":false}','["X.zarr"]','fit.zarr','succeeded','2026-12-20T01:52:04.966+00:00','2026-12-20T01:52:04.967+00:00','2026-12-20T01:52:04.968+00:00',1,0,0,'sweep',12,3.5,NULL,'["a note"]','{"rank": 2}');
INSERT INTO "jobs" VALUES(2,'42d3648e30f74f75',NULL,'{"source":"X.zarr","rank":"auto","output":"second.zarr","mask":null,"variable":null,"mask_variable":null,"missing":null,"sample_dim":null,"method":"robust","ridge":0.0,"center":null,"seed":0,"max_iter":null,"tol":null,"overwrite":false,"resume":false}','["X.zarr"]','second.zarr','running','2026-12-20T01:52:04.969+00:00','2026-12-20T01:52:04.969+00:00',NULL,1,0,0,'anneal',7,9.5,NULL,'[]','null');
CREATE INDEX jobs_by_state ON jobs (state);
COMMIT;
PRAGMA user_version = 1;

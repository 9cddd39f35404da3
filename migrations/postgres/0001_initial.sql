-- Times are milliseconds since 1970, and truth values are 0 or 1. Columns named `data` hold protobuf messages.
-- docs/sql.md describes the views. The tables are the collector's own, and may change between releases.

CREATE TABLE meta (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

-- Who does the background work that must not be done twice.
CREATE TABLE leases (
    name              TEXT PRIMARY KEY,
    holder            BIGINT NOT NULL,
    expires_ms        BIGINT NOT NULL,
    -- The last stretch in which no collector was at work.
    outage_began_ms   BIGINT NOT NULL,
    outage_ended_ms   BIGINT NOT NULL
);

CREATE TABLE tokens (
    id          TEXT PRIMARY KEY,
    secret_hash BYTEA NOT NULL UNIQUE,
    role        TEXT NOT NULL,
    name        TEXT,
    uses_left   BIGINT NOT NULL,
    labels      TEXT NOT NULL,
    created_by  TEXT NOT NULL,
    created_ms  BIGINT NOT NULL,
    expires_ms  BIGINT NOT NULL,
    revoked     BIGINT NOT NULL DEFAULT 0
);

-- Every public key that a host or user has shown. A retired key never returns.
CREATE TABLE keys (
    is_agent    BIGINT NOT NULL,
    folded_name TEXT NOT NULL,
    fingerprint BYTEA NOT NULL,
    token_id    TEXT,
    retired     BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (is_agent, folded_name, fingerprint)
);
CREATE INDEX retired_keys ON keys (retired) WHERE retired = 1;

CREATE TABLE users (
    folded_name TEXT PRIMARY KEY,
    name        TEXT NOT NULL,
    role        TEXT NOT NULL,
    enrolled_ms BIGINT NOT NULL,
    revoked     BIGINT NOT NULL DEFAULT 0
);

CREATE TABLE admin_log (
    time_ms BIGINT NOT NULL,
    actor   TEXT NOT NULL,
    action  TEXT NOT NULL,
    subject TEXT NOT NULL
);

CREATE TABLE hosts (
    id                BIGINT PRIMARY KEY,
    folded_name       TEXT NOT NULL UNIQUE,
    name              TEXT NOT NULL,
    labels            TEXT NOT NULL,
    enrolled_ms       BIGINT NOT NULL,
    revoked           BIGINT NOT NULL DEFAULT 0,
    clone_seen_ms     BIGINT,
    -- Where the history stands. Positions count stored scans from 1.
    position          BIGINT NOT NULL DEFAULT 0,
    epoch             BIGINT,
    sequence          BIGINT,
    cursor_ms         BIGINT,
    need_full         BIGINT NOT NULL DEFAULT 0,
    machine           BYTEA,
    connected         BIGINT NOT NULL DEFAULT 0,
    first_scan_ms     BIGINT,
    last_scan_ms      BIGINT,
    clock_skew_ms     BIGINT,
    dropped_scans     BIGINT NOT NULL DEFAULT 0,
    -- By the collector's clock.
    last_heard_ms     BIGINT NOT NULL,
    silent_at_ms      BIGINT NOT NULL,
    -- The last audit.
    policy            BIGINT NOT NULL DEFAULT 0,
    objects           BIGINT NOT NULL DEFAULT 0,
    unknown_objects   BIGINT NOT NULL DEFAULT 0,
    reclaimable_bytes BIGINT NOT NULL DEFAULT 0,
    partly_visible    BIGINT NOT NULL DEFAULT 0,
    -- When the alerts of this host are next due for review, and whether it was silent at the last.
    review_ms         BIGINT,
    reviewed_silent   BIGINT NOT NULL DEFAULT 0,
    -- Counts rewrites of its chunks.
    layout            BIGINT NOT NULL DEFAULT 0,
    pruned_ms         BIGINT NOT NULL DEFAULT 0,
    overview          BYTEA
) WITH (fillfactor = 50); -- Each scan updates a row; free space lets that happen in place.

-- The scans after a host's last chunk.
CREATE TABLE frames (
    host_id  BIGINT NOT NULL,
    position BIGINT NOT NULL,
    time_ms  BIGINT NOT NULL,
    data     BYTEA NOT NULL,
    PRIMARY KEY (host_id, position)
);

CREATE TABLE chunks (
    host_id        BIGINT NOT NULL,
    first_position BIGINT NOT NULL,
    last_position  BIGINT NOT NULL,
    first_ms       BIGINT NOT NULL,
    min_ms         BIGINT NOT NULL,
    max_ms         BIGINT NOT NULL,
    content        BYTEA NOT NULL,
    PRIMARY KEY (host_id, first_position)
);
ALTER TABLE chunks ALTER content SET STORAGE EXTERNAL; -- It is compressed already.
CREATE INDEX chunks_by_time ON chunks (host_id, max_ms, min_ms, first_position);

-- Scans that were lost just before a position.
CREATE TABLE gaps (
    host_id       BIGINT NOT NULL,
    position      BIGINT NOT NULL,
    time_ms       BIGINT NOT NULL,
    dropped_scans BIGINT NOT NULL,
    PRIMARY KEY (host_id, position)
);

CREATE TABLE lifetimes (
    host_id          BIGINT NOT NULL,
    kind             TEXT NOT NULL,
    object_id        BIGINT NOT NULL,
    namespace_id     BIGINT NOT NULL,
    device           BIGINT NOT NULL,
    first_seen_ms    BIGINT NOT NULL,
    namespace        TEXT NOT NULL,
    ipc_key          BIGINT NOT NULL,
    name             TEXT,
    uid              BIGINT NOT NULL,
    owner            TEXT,
    size_bytes       BIGINT,
    shape            BIGINT NOT NULL,
    creator          TEXT,
    created_position BIGINT NOT NULL,
    removed_position BIGINT,
    removed_ms       BIGINT,
    remover          TEXT,
    PRIMARY KEY (host_id, kind, object_id, namespace_id, device, first_seen_ms)
);
CREATE INDEX lifetimes_by_removal ON lifetimes (host_id, removed_ms) WHERE removed_ms IS NOT NULL;

-- Long-lived objects that were removed while their users ran.
CREATE TABLE losses (
    host_id BIGINT NOT NULL,
    time_ms BIGINT NOT NULL,
    data    BYTEA NOT NULL
);
CREATE INDEX losses_by_time ON losses (host_id, time_ms);

-- The last audit of each host.
CREATE TABLE findings (
    host_id   BIGINT NOT NULL,
    id        TEXT NOT NULL,
    rule      TEXT NOT NULL,
    severity  TEXT NOT NULL,
    namespace TEXT NOT NULL,
    kind      TEXT,
    count     BIGINT NOT NULL,
    bytes     BIGINT NOT NULL,
    since_ms  BIGINT NOT NULL,
    summary   TEXT NOT NULL,
    data      BYTEA NOT NULL,
    PRIMARY KEY (host_id, id)
);

CREATE TABLE alerts (
    id          TEXT PRIMARY KEY,
    host_id     BIGINT NOT NULL,
    host        TEXT NOT NULL,
    state       TEXT NOT NULL,
    rule        TEXT NOT NULL,
    severity    TEXT NOT NULL,
    summary     TEXT NOT NULL,
    silenced    BIGINT NOT NULL,
    opened_ms   BIGINT NOT NULL,
    fired_ms    BIGINT,
    -- Since when its finding has been absent.
    cleared_ms  BIGINT,
    resolved_ms BIGINT,
    data        BYTEA NOT NULL
);
CREATE INDEX open_alerts ON alerts (host_id) WHERE resolved_ms IS NULL;
CREATE INDEX alerts_by_resolution ON alerts (resolved_ms);

-- One row for each notification to each receiver.
CREATE TABLE outbox (
    alert_id     TEXT NOT NULL,
    receiver     TEXT NOT NULL,
    is_resolved  BIGINT NOT NULL,
    created_ms   BIGINT NOT NULL,
    -- NULL once it is delivered or given up.
    due_ms       BIGINT,
    attempts     BIGINT NOT NULL DEFAULT 0,
    delivered_ms BIGINT,
    error        TEXT,
    labels       TEXT NOT NULL,
    data         BYTEA NOT NULL,
    PRIMARY KEY (alert_id, receiver, is_resolved)
);
CREATE INDEX due_notifications ON outbox (receiver, due_ms) WHERE due_ms IS NOT NULL;

CREATE TABLE silences (
    id         TEXT PRIMARY KEY,
    matchers   TEXT NOT NULL,
    comment    TEXT NOT NULL,
    created_by TEXT NOT NULL,
    created_ms BIGINT NOT NULL,
    expires_ms BIGINT NOT NULL
);

CREATE VIEW v_hosts AS
SELECT name AS host, labels::jsonb AS labels, revoked, to_timestamp(first_scan_ms / 1000) AS first_scan,
       to_timestamp(last_scan_ms / 1000) AS last_scan, clock_skew_ms, dropped_scans, objects,
       reclaimable_bytes
FROM hosts;

CREATE VIEW v_objects AS
SELECT h.name AS host, l.namespace, l.kind, l.object_id AS id, '0x' || to_hex(l.ipc_key) AS key, l.name, l.uid,
       l.owner, l.size_bytes, l.creator, to_timestamp(l.first_seen_ms / 1000) AS first_seen,
       to_timestamp(l.removed_ms / 1000) AS removed, l.remover
FROM lifetimes l JOIN hosts h ON h.id = l.host_id;

CREATE VIEW v_findings AS
SELECT h.name AS host, f.id AS finding_id, f.rule, f.severity, f.namespace, f.kind, f.count, f.bytes,
       to_timestamp(f.since_ms / 1000) AS since, f.summary
FROM findings f JOIN hosts h ON h.id = f.host_id;

CREATE VIEW v_alerts AS
SELECT host, id AS alert_id, state, rule, severity, summary, silenced,
       to_timestamp(fired_ms / 1000) AS fired, to_timestamp(resolved_ms / 1000) AS resolved
FROM alerts;

CREATE VIEW v_admin_log AS
SELECT to_timestamp(time_ms / 1000) AS time, actor, action, subject
FROM admin_log;

CREATE TABLE cluster (
    id     TEXT    NOT NULL,
    shards INTEGER NOT NULL,
    secret BLOB    NOT NULL
);

-- A row stays after its member is removed: it tells a feed cursor how much of that log is gone.
CREATE TABLE members (
    incarnation INTEGER PRIMARY KEY,
    address     TEXT    NOT NULL,
    http        TEXT    NOT NULL,
    last_commit INTEGER NOT NULL DEFAULT 0,
    trimmed     INTEGER NOT NULL DEFAULT 0,
    aside       INTEGER NOT NULL DEFAULT 0,
    removed     INTEGER NOT NULL DEFAULT 0
);

CREATE TABLE shards (
    shard  INTEGER PRIMARY KEY,
    owner  INTEGER,
    target INTEGER,
    folded INTEGER NOT NULL DEFAULT 0
);

CREATE TABLE tails (
    shard        INTEGER NOT NULL,
    writer       INTEGER NOT NULL,
    after_commit INTEGER NOT NULL,
    PRIMARY KEY (shard, writer)
) WITHOUT ROWID;

CREATE TABLE log (
    writer        INTEGER NOT NULL,
    commit_number INTEGER NOT NULL,
    written_at    INTEGER NOT NULL,
    entries       BLOB    NOT NULL,
    PRIMARY KEY (writer, commit_number)
);

CREATE TABLE stations (
    station     TEXT NOT NULL PRIMARY KEY,
    search_name TEXT NOT NULL DEFAULT '',
    record      BLOB
);

CREATE TABLE chunks (
    station    TEXT    NOT NULL,
    data_type  INTEGER NOT NULL,
    first_time INTEGER NOT NULL,
    stats      BLOB    NOT NULL,
    points     BLOB    NOT NULL,
    PRIMARY KEY (station, data_type, first_time)
);

CREATE TABLE settings (
    name  TEXT NOT NULL PRIMARY KEY,
    value BLOB NOT NULL
) WITHOUT ROWID;

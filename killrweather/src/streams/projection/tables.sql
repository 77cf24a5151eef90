-- For both databases: each puts its own types in place of the braces.
CREATE TABLE IF NOT EXISTS weather_stations (
    station   {ID} NOT NULL PRIMARY KEY,
    shard     INTEGER NOT NULL,
    name      TEXT,
    latitude  DOUBLE PRECISION,
    longitude DOUBLE PRECISION,
    elevation DOUBLE PRECISION,
    timezone  TEXT,
    last_seen {INSTANT}
);

CREATE TABLE IF NOT EXISTS weather_days (
    station   {ID} NOT NULL,
    type      TEXT NOT NULL,
    day       {DAY} NOT NULL,
    unit      TEXT NOT NULL,
    count     BIGINT NOT NULL,
    starts_at {INSTANT} NOT NULL,
    min_at    {INSTANT} NOT NULL,
    max_at    {INSTANT} NOT NULL,
    mean      DOUBLE PRECISION,
    min       DOUBLE PRECISION NOT NULL,
    max       DOUBLE PRECISION NOT NULL,
    stddev    DOUBLE PRECISION,
    sum       DOUBLE PRECISION,
    PRIMARY KEY (station, type, day)
);

CREATE TABLE IF NOT EXISTS weather_offsets (
    shard           INTEGER NOT NULL PRIMARY KEY,
    store           TEXT NOT NULL,
    version         BIGINT NOT NULL,
    build           BIGINT,
    position        BIGINT NOT NULL DEFAULT 0,
    commit_number   BIGINT NOT NULL DEFAULT 0,
    rebuilt_through TEXT
);

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA killrweather;
CREATE FUNCTION killrweather.apply_commit(me bigint, expected bigint, this_commit bigint, log_row bytea, kinds text[], names text[], xs bigint[], ys bigint[], zs bigint[], blobs bytea[], second_blobs bytea[]) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
DECLARE
    op record;
BEGIN
    -- The server's setting may have changed since this session began.
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    -- Changes of ownership go one at a time, so none can miss a removal. This lock comes before any
    -- member's, or two members that remove each other would deadlock.
    IF kinds && ARRAY['target', 'acquire', 'release', 'set aside', 'remove'] THEN
        PERFORM 1 FROM cluster FOR UPDATE;
    END IF;
    UPDATE members SET last_commit = this_commit WHERE incarnation = me AND last_commit = expected AND NOT removed;
    IF NOT FOUND THEN
        -- A repeat writes too, and so waits until the standbys have the first attempt.
        UPDATE members SET last_commit = this_commit WHERE incarnation = me AND last_commit = this_commit;
        RETURN FOUND;
    END IF;
    IF log_row IS NOT NULL THEN
        INSERT INTO log VALUES (me, this_commit, clock_millis(), log_row);
    END IF;
    IF cardinality(kinds) = 0 THEN
        RETURN true;
    END IF;
    FOR op IN
        SELECT kind, name COLLATE "C" AS name, x, y, z, blob, second_blob
        FROM unnest(kinds, names, xs, ys, zs, blobs, second_blobs)
            WITH ORDINALITY AS step (kind, name, x, y, z, blob, second_blob, place)
        ORDER BY place
    LOOP
        CASE op.kind
        WHEN 'put chunk' THEN
            INSERT INTO chunks VALUES (op.name, op.x, op.y, op.blob, op.second_blob)
            ON CONFLICT (station, data_type, first_time) DO UPDATE SET stats = excluded.stats, points = excluded.points;
        WHEN 'put station' THEN
            INSERT INTO stations (station, record) VALUES (op.name, op.blob)
            ON CONFLICT (station) DO UPDATE SET record = excluded.record;
        WHEN 'list station' THEN
            INSERT INTO stations (station, search_name) VALUES (op.name, op.blob)
            ON CONFLICT (station) DO UPDATE SET search_name = excluded.search_name;
        WHEN 'drop chunk' THEN
            DELETE FROM chunks WHERE station = op.name AND data_type = op.x AND first_time = op.y;
        WHEN 'drop station' THEN
            DELETE FROM stations WHERE station = op.name;
            DELETE FROM chunks WHERE station = op.name;
        WHEN 'fold' THEN
            INSERT INTO folds VALUES (op.x, op.y) ON CONFLICT (shard) DO UPDATE SET folded = excluded.folded;
            DELETE FROM tails WHERE shard = op.x;
            INSERT INTO tails VALUES (op.x, me, op.z);
        WHEN 'put setting' THEN
            INSERT INTO settings VALUES (op.name, op.blob) ON CONFLICT (name) DO UPDATE SET value = excluded.value;
        WHEN 'target' THEN
            UPDATE shards SET target = op.y
            WHERE shard = op.x AND NOT EXISTS (SELECT 1 FROM members WHERE incarnation = op.y AND removed);
        WHEN 'acquire' THEN
            UPDATE shards SET owner = me WHERE shard = op.x AND owner IS NULL AND target = me;
            IF FOUND THEN
                INSERT INTO tails VALUES (op.x, me, this_commit) ON CONFLICT DO NOTHING;
            END IF;
        WHEN 'release' THEN
            UPDATE shards SET owner = NULL WHERE shard = op.x AND owner = me;
        WHEN 'set aside' THEN
            UPDATE members SET aside = (op.y = 1) WHERE incarnation = op.x;
        WHEN 'remove' THEN
            UPDATE members SET removed = true WHERE incarnation = op.x;
            UPDATE shards SET owner = NULL WHERE owner = op.x;
            UPDATE shards SET target = NULL WHERE target = op.x;
        END CASE;
    END LOOP;
    RETURN true;
END $$;
CREATE FUNCTION killrweather.clock_millis() RETURNS bigint
    LANGUAGE sql
    AS $$ SELECT floor(extract(epoch FROM clock_timestamp()) * 1000)::bigint $$;
CREATE FUNCTION killrweather.expire_lease(whose bigint, last_beat bigint) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
BEGIN
    DELETE FROM leases WHERE incarnation = whose AND beat = coalesce(last_beat, beat);
    RETURN NOT EXISTS (SELECT 1 FROM leases WHERE incarnation = whose);
END $$;
CREATE FUNCTION killrweather.trim_log(retention bigint, max_rows bigint, max_bytes bigint) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
DECLARE
    written_by bigint := clock_millis() - retention;
    stretch record;
    through bigint;
    deleted bigint;
    total bigint := 0;
BEGIN
    FOR stretch IN
        SELECT incarnation, coalesce(trimmed, 0) AS trimmed, coalesce(needed_after, last_commit) AS unneeded
        FROM members
        LEFT JOIN trims ON trims.writer = incarnation
        LEFT JOIN (SELECT writer, min(after_commit) AS needed_after FROM tails GROUP BY writer) AS needs
            ON needs.writer = incarnation
        ORDER BY incarnation
    LOOP
        SELECT max(commit_number) INTO through FROM (
            SELECT commit_number, max(written_at) OVER so_far AS latest,
                sum(octet_length(entries)) OVER so_far - octet_length(entries) AS bytes_before
            FROM log
            WHERE writer = stretch.incarnation AND commit_number > stretch.trimmed AND commit_number <= stretch.unneeded
            WINDOW so_far AS (ORDER BY commit_number ROWS UNBOUNDED PRECEDING)
            ORDER BY commit_number LIMIT max_rows
        ) AS oldest WHERE latest <= written_by AND bytes_before <= max_bytes;
        CONTINUE WHEN through IS NULL;
        INSERT INTO trims VALUES (stretch.incarnation, through)
        ON CONFLICT (writer) DO UPDATE SET trimmed = greatest(trims.trimmed, excluded.trimmed);
        DELETE FROM log
        WHERE writer = stretch.incarnation AND commit_number > stretch.trimmed AND commit_number <= through;
        GET DIAGNOSTICS deleted = ROW_COUNT;
        total := total + deleted;
    END LOOP;
    RETURN total;
END $$;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE killrweather.chunks (
    station text NOT NULL COLLATE pg_catalog."C",
    data_type bigint NOT NULL,
    first_time bigint NOT NULL,
    stats bytea NOT NULL,
    points bytea NOT NULL
);
ALTER TABLE ONLY killrweather.chunks ALTER COLUMN points SET STORAGE EXTERNAL;
CREATE TABLE killrweather.cluster (
    singleton boolean DEFAULT true NOT NULL,
    id text NOT NULL,
    shards bigint NOT NULL,
    secret bytea NOT NULL,
    last_incarnation bigint DEFAULT 0 NOT NULL,
    CONSTRAINT cluster_singleton_check CHECK (singleton)
);
CREATE TABLE killrweather.folds (
    shard bigint NOT NULL,
    folded bigint NOT NULL
);
CREATE TABLE killrweather.leases (
    incarnation bigint NOT NULL,
    beat bigint DEFAULT 0 NOT NULL,
    report text DEFAULT '{}'::text NOT NULL
);
CREATE TABLE killrweather.log (
    writer bigint NOT NULL,
    commit_number bigint NOT NULL,
    written_at bigint NOT NULL,
    entries bytea NOT NULL
);
ALTER TABLE ONLY killrweather.log ALTER COLUMN entries SET STORAGE EXTERNAL;
CREATE TABLE killrweather.members (
    incarnation bigint NOT NULL,
    address text NOT NULL,
    http text NOT NULL,
    last_commit bigint DEFAULT 0 NOT NULL,
    aside boolean DEFAULT false NOT NULL,
    removed boolean DEFAULT false NOT NULL
);
CREATE TABLE killrweather.schema_version (
    version bigint NOT NULL
);
CREATE TABLE killrweather.settings (
    name text NOT NULL COLLATE pg_catalog."C",
    value bytea NOT NULL
);
CREATE TABLE killrweather.shards (
    shard bigint NOT NULL,
    owner bigint,
    target bigint
);
CREATE TABLE killrweather.stations (
    station text NOT NULL COLLATE pg_catalog."C",
    search_name bytea DEFAULT '\x'::bytea NOT NULL,
    record bytea
);
CREATE TABLE killrweather.tails (
    shard bigint NOT NULL,
    writer bigint NOT NULL,
    after_commit bigint NOT NULL
);
CREATE TABLE killrweather.trims (
    writer bigint NOT NULL,
    trimmed bigint NOT NULL
);
INSERT INTO killrweather.chunks VALUES ('old', 0, 1600000000000, '\x540180408080f4f6905d80c6bcd0ec5e00000000000000008080f4f6905d6666666666e6334080968fa2965d019999999999e1f33c00000000a434a3398d1ab235e2121740008221ba59', '\x500180408080e8eda1ba0180f4ee062570636f2103000d0008040104ff1f0010010180000000000000004000000000000000008000010a5770636f2103000d0008040103ff1f0010a102000272feffff00fd030000000100000080c001075c4d35afa9a9794dcd6b6a6a5e53f39a9a9ad7d4d4bca6e6353535afa9a9794dcd6b6a6a5e5353f39a9ad7d4d4a0e60400c70f2539');
INSERT INTO killrweather.chunks VALUES ('old', 0, 1629491200000, '\x540180408080f4d3ec5e80c6bcadc860000000000000000080d0afefec5e6666666666e633408096f8ebec5e010000000000e2f33c000000000080d438b88936202914174000bc6e6a54', '\x500180408080e8a7d9bd0180f4ee062570636f2103000d0008040104ff1f0010010180000000000000004000000000000000008000010a5870636f2103000d0008040103ff1f0010a102000272feffff00fd0300000001c0000080c001079c013535afa9794d4dcd6b6a6a5e53f39a9a9ad7d4d4bca6e6353535afa9a9794dcd6b6a6a5e5353f39a9ad7d4d4a0260300f7b3ab8d');
INSERT INTO killrweather.chunks VALUES ('old', 0, 1658982400000, '\x540180408080f4b0c86080c6bc8aa462000000000000000080a0ebe7c8606666666666e6334080e6b3e4c860016666666666e2f33c0000000048999939c1c07f8d5315174000c402e557', '\x500180408080e8e190c10180f4ee062570636f2103000d0008040104ff1f0010010180000000000000004000000000000000008000010a5870636f2103000d0008040103ff1f0010a102000272feffff00fd0300000001b8000080c001079c043535afa9794d4dcd6b6a6a5e53f39a9a9ad7d4d4bca6e6353535afa9a9794dcd6b6a6a5e53f39a9a9ad7d4d4a0660100af2b90e0');
INSERT INTO killrweather.chunks VALUES ('old', 0, 1688473600000, '\x54018f0b8080f48da46280acfa9fca62000000000000000080f0a6e0a4626666666666e6334080b6efdca46201cdcccccc0c0ccc3c00000000807c59b9950eed378154174000965fdd51', '\x50018f0b8080e89bc8c40180f4ee062570636f210300ca63010401048e050010010180000000000000004000000000000000008000010a3170636f210300ca63010401038e0500109102000139ffff7f00ff0000004000b0000080f9f2d18b0a5c90ed9e4bf65d2e003b54edb0');
INSERT INTO killrweather.chunks VALUES ('old', 9, 1600000000000, '\x540180408080f4f6905d80c6bcd0ec5e00000000000000008080f4f6905d000000000000274080b6efc5915d010000000000fce63c000000000000000020dc21f4dab10b40006804aa56', '\x500180408080e8eda1ba0180f4ee062570636f2103000d0008040104ff1f0010010180000000000000004000000000000000008000010aa90270636f2103000d0008040103ff1f0010a10200151affffff00ea0b0000000100000080b8e186dbc51db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06f872cecdb210bfb76c8c2be1db2b06fbf2cecdb210bfbf6cbba1704005b7f8daa');
INSERT INTO killrweather.chunks VALUES ('old', 9, 1629491200000, '\x540180408080f4d3ec5e80c6bcadc860000000000000000080a0eb8aed5e000000000000274080e6b387ed5e01000000000000e73c00000000000000008ba70e8a3cad0b400091a1002a', '\x500180408080e8a7d9bd0180f4ee062570636f2103000d0008040104ff1f0010010180000000000000004000000000000000008000010aa90270636f2103000d0008040103ff1f0010a10200151affffff00ea0b0000000128000080b8e1865bd912b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba44ed8b2e51fba24bd4bee812b52fba7ced8b2e51fba2cbd7beef0c00518f2312');
INSERT INTO killrweather.chunks VALUES ('old', 9, 1658982400000, '\x540180408080f4b0c86080c6bc8aa462000000000000000080d0afccc86000000000000027408096f8c8c86001000000000004e73c000000000000000020dc21f4dab10b4000a5c5f39c', '\x500180408080e8e190c10180f4ee062570636f2103000d0008040104ff1f0010010180000000000000004000000000000000008000010aa90270636f2103000d0008040103ff1f0010a10200151affffff00ea0b0000000150000080b8e186dbe5857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b6461df0e59d8b74316f6ed90857d3b647ddf0e59d8b743d6f75dff0f003be56080');
INSERT INTO killrweather.chunks VALUES ('old', 9, 1688473600000, '\x54018f0b8080f48da46280acfa9fca6200000000000000008080f48da462000000000000274080b6efdca462010000000080d8bf3c00000000000000000739d2ce7dba0b400021e9a24a', '\x50018f0b8080e89bc8c40180f4ee062570636f210300ca63010401048e050010010180000000000000004000000000000000008000010a5670636f210300ca63010401038e0500109102000a8dffff7f80fa020000400000000080f3e6553b0f07e71c9c737ecec1390ee73c9f83730ece393fe7e09c8373cecf3938c7e11c87737ecef939e7e79c9f73709201006547dcbc');
INSERT INTO killrweather.cluster VALUES (true, 'b94a7f6ec4cd60a6', 4, '\x3ea0dda659f4fa5f4d3db9151838f3b90f08780660ae5a966426ce8d9516c755', 2);
INSERT INTO killrweather.folds VALUES (0, 52001);
INSERT INTO killrweather.folds VALUES (1, 1);
INSERT INTO killrweather.folds VALUES (2, 0);
INSERT INTO killrweather.folds VALUES (3, 0);
INSERT INTO killrweather.leases VALUES (2, 11, '{"leaving":false,"cut_off_from":[],"activity":{"stored":0,"active":1}}');
INSERT INTO killrweather.log VALUES (2, 1797843620055001, 1797843620058, '\x4c0100c2ac06036f6c64a8c3a4fdd26801010080a89dce935d80d0c6a5965d38b7f954');
INSERT INTO killrweather.log VALUES (2, 1797843620070001, 1797843620073, '\x4c0100c4ac06036f6c64cac3a4fdd2680005010080a08b8aaebc01009f06fd7e9ff9');
INSERT INTO killrweather.log VALUES (2, 1797843620079001, 1797843620080, '\x4c010300036e6577d2c3a4fdd268000501078080e8eda1ba0100d83645b11181');
INSERT INTO killrweather.log VALUES (2, 1797843620087001, 1797843620092, '\x4c01010204676f6e65ecc3a4fdd268037cf4176f');
INSERT INTO killrweather.members VALUES (1, '127.0.0.1:33141', 'http://127.0.0.1:35867', 1797843617711001, false, true);
INSERT INTO killrweather.members VALUES (2, '127.0.0.1:44405', 'http://127.0.0.1:44771', 1797843620087001, false, false);
INSERT INTO killrweather.schema_version VALUES (1);
INSERT INTO killrweather.shards VALUES (0, 2, 2);
INSERT INTO killrweather.shards VALUES (1, 2, 2);
INSERT INTO killrweather.shards VALUES (2, 2, 2);
INSERT INTO killrweather.shards VALUES (3, 2, 2);
INSERT INTO killrweather.stations VALUES ('old', '\x67726fc39f6572206172626572', '\x5302c2ac0601010d47726fc39f657220417262657201cdcccccccc8c4840013333333333332a4000010d4575726f70652f4265726c696e02e7e7ddb0a4f0a9f6660001a09ba4fdd26801a09ba4fdd26805a09603000200018f0b8080f48da46280acfa9fca62000000000000000080f0a6e0a4626666666666e6334080b6efdca46201cdcccccc0c0ccc3c00000000807c59b9950eed37815417400001000a008e0380cce3c694c50109018f0b8080f48da46280acfa9fca6200000000000000008080f48da462000000000000274080b6efdca462010000000080d8bf3c00000000000000000739d2ce7dba0b4000010009004680cce3c694c501c88527c2');
INSERT INTO killrweather.stations VALUES ('new', '\x', NULL);
INSERT INTO killrweather.tails VALUES (0, 2, 1797843617949001);
INSERT INTO killrweather.tails VALUES (1, 2, 1797843617949001);
INSERT INTO killrweather.tails VALUES (2, 2, 1797843617949001);
INSERT INTO killrweather.tails VALUES (3, 2, 1797843617949001);
INSERT INTO killrweather.trims VALUES (1, 1797843617524001);
ALTER TABLE ONLY killrweather.chunks
    ADD CONSTRAINT chunks_pkey PRIMARY KEY (station, data_type, first_time);
ALTER TABLE ONLY killrweather.cluster
    ADD CONSTRAINT cluster_pkey PRIMARY KEY (singleton);
ALTER TABLE ONLY killrweather.folds
    ADD CONSTRAINT folds_pkey PRIMARY KEY (shard);
ALTER TABLE ONLY killrweather.leases
    ADD CONSTRAINT leases_pkey PRIMARY KEY (incarnation);
ALTER TABLE ONLY killrweather.log
    ADD CONSTRAINT log_pkey PRIMARY KEY (writer, commit_number);
ALTER TABLE ONLY killrweather.members
    ADD CONSTRAINT members_pkey PRIMARY KEY (incarnation);
ALTER TABLE ONLY killrweather.settings
    ADD CONSTRAINT settings_pkey PRIMARY KEY (name);
ALTER TABLE ONLY killrweather.shards
    ADD CONSTRAINT shards_pkey PRIMARY KEY (shard);
ALTER TABLE ONLY killrweather.stations
    ADD CONSTRAINT stations_pkey PRIMARY KEY (station);
ALTER TABLE ONLY killrweather.tails
    ADD CONSTRAINT tails_pkey PRIMARY KEY (shard, writer);
ALTER TABLE ONLY killrweather.trims
    ADD CONSTRAINT trims_pkey PRIMARY KEY (writer);
CREATE INDEX present_members ON killrweather.members USING btree (incarnation) WHERE (NOT removed);

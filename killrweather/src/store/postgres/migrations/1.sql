CREATE TABLE schema_version (version bigint NOT NULL);

-- One row; until it is there, these tables are no store. Its lock puts joins and changes of ownership in order.
CREATE TABLE cluster (
    singleton        boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    id               text    NOT NULL,
    shards           bigint  NOT NULL,
    secret           bytea   NOT NULL,
    last_incarnation bigint  NOT NULL DEFAULT 0
);

-- Every commit locks its member's row. So what others write often is kept apart: in leases and trims.
CREATE TABLE members (
    incarnation bigint  PRIMARY KEY,
    address     text    NOT NULL,
    http        text    NOT NULL,
    last_commit bigint  NOT NULL DEFAULT 0,
    aside       boolean NOT NULL DEFAULT false,
    removed     boolean NOT NULL DEFAULT false
);
CREATE INDEX present_members ON members (incarnation) WHERE NOT removed;

CREATE TABLE leases (
    incarnation bigint PRIMARY KEY,
    beat        bigint NOT NULL DEFAULT 0,
    report      text   NOT NULL DEFAULT '{}'
);

CREATE TABLE trims (
    writer  bigint PRIMARY KEY,
    trimmed bigint NOT NULL
);

CREATE TABLE shards (
    shard  bigint PRIMARY KEY,
    owner  bigint,
    target bigint
);

-- Apart from shards, so that a checkpoint and the coordinator never wait for each other's rows.
CREATE TABLE folds (
    shard  bigint PRIMARY KEY,
    folded bigint NOT NULL
);

CREATE TABLE tails (
    shard        bigint NOT NULL,
    writer       bigint NOT NULL,
    after_commit bigint NOT NULL,
    PRIMARY KEY (shard, writer)
);

CREATE TABLE log (
    writer        bigint NOT NULL,
    commit_number bigint NOT NULL,
    written_at    bigint NOT NULL,
    entries       bytea  NOT NULL,
    PRIMARY KEY (writer, commit_number)
);

-- The name is UTF-8 in bytes, since text cannot hold every character in every database.
CREATE TABLE stations (
    station     text  COLLATE "C" PRIMARY KEY,
    search_name bytea NOT NULL DEFAULT '',
    record      bytea
);

CREATE TABLE chunks (
    station    text   COLLATE "C" NOT NULL,
    data_type  bigint NOT NULL,
    first_time bigint NOT NULL,
    stats      bytea  NOT NULL,
    points     bytea  NOT NULL,
    PRIMARY KEY (station, data_type, first_time)
);

CREATE TABLE settings (
    name  text  COLLATE "C" PRIMARY KEY,
    value bytea NOT NULL
);

-- These blobs are packed already. A database that has no such setting does without.
DO $$ BEGIN
    ALTER TABLE log ALTER entries SET STORAGE EXTERNAL;
    ALTER TABLE chunks ALTER points SET STORAGE EXTERNAL;
EXCEPTION WHEN feature_not_supported THEN NULL;
END $$;

CREATE FUNCTION clock_millis() RETURNS bigint LANGUAGE sql
AS $$ SELECT floor(extract(epoch FROM clock_timestamp()) * 1000)::bigint $$;

-- A whole commit; false if the member is fenced. The arrays hold its steps, as commit.rs lays them out.
CREATE FUNCTION apply_commit(
    me bigint, expected bigint, this_commit bigint, log_row bytea,
    kinds text[], names text[], xs bigint[], ys bigint[], zs bigint[], blobs bytea[], second_blobs bytea[]
) RETURNS boolean LANGUAGE plpgsql AS $$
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

-- A renewal that wins the race for the row changes the beat, and the lease stands.
CREATE FUNCTION expire_lease(whose bigint, last_beat bigint) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM leases WHERE incarnation = whose AND beat = coalesce(last_beat, beat);
    RETURN NOT EXISTS (SELECT 1 FROM leases WHERE incarnation = whose);
END $$;

-- It locks no row that a commit needs.
CREATE FUNCTION trim_log(retention bigint, max_rows bigint, max_bytes bigint) RETURNS bigint LANGUAGE plpgsql AS $$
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

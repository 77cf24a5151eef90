-- By default a fifth of a table must be dead before its space is reused, and chunks are most of a store.
ALTER TABLE chunks SET (autovacuum_vacuum_scale_factor = 0.02, toast.autovacuum_vacuum_scale_factor = 0.02);

-- A checkpoint rewrites every row of a page at once. With room for that beside them, the index is left alone, and the
-- old rows' space is reused without a vacuum.
ALTER TABLE stations SET (fillfactor = 50);

-- As before, with the same arguments, but each kind of put takes one statement instead of one for each row.
CREATE OR REPLACE FUNCTION apply_commit(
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
        SELECT kind, names[place] COLLATE "C" AS name, xs[place] AS x, ys[place] AS y, zs[place] AS z,
            blobs[place] AS blob
        FROM unnest(kinds) WITH ORDINALITY AS step (kind, place)
        WHERE kind NOT IN ('list station', 'put station', 'put chunk')
        ORDER BY place
    LOOP
        CASE op.kind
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

    -- The drops are done. A put counts only if no later step puts or drops its row, so the result is that of taking
    -- all steps in order. Blobs are fetched by place, which keeps them out of the sorting.
    IF 'list station' = ANY (kinds) THEN
        INSERT INTO stations (station, search_name)
        SELECT name, blobs[place] FROM (
            SELECT name COLLATE "C" AS name, max(place) AS place
            FROM unnest(kinds, names) WITH ORDINALITY AS step (kind, name, place)
            WHERE kind IN ('list station', 'drop station') GROUP BY 1
        ) AS last_step WHERE kinds[place] = 'list station'
        ON CONFLICT (station) DO UPDATE SET search_name = excluded.search_name;
    END IF;
    IF 'put station' = ANY (kinds) THEN
        INSERT INTO stations (station, record)
        SELECT name, blobs[place] FROM (
            SELECT name COLLATE "C" AS name, max(place) AS place
            FROM unnest(kinds, names) WITH ORDINALITY AS step (kind, name, place)
            WHERE kind IN ('put station', 'drop station') GROUP BY 1
        ) AS last_step WHERE kinds[place] = 'put station'
        ON CONFLICT (station) DO UPDATE SET record = excluded.record;
    END IF;
    IF 'put chunk' = ANY (kinds) THEN
        INSERT INTO chunks
        SELECT name, x, y, blobs[place], second_blobs[place] FROM (
            SELECT name COLLATE "C" AS name, x, y, max(place) AS place,
                max(max(place) FILTER (WHERE kind = 'drop station')) OVER (PARTITION BY name COLLATE "C") AS dropped_at
            FROM unnest(kinds, names, xs, ys) WITH ORDINALITY AS step (kind, name, x, y, place)
            WHERE kind IN ('put chunk', 'drop chunk', 'drop station') GROUP BY 1, x, y
        ) AS last_step WHERE kinds[place] = 'put chunk' AND place > coalesce(dropped_at, 0)
        ON CONFLICT (station, data_type, first_time) DO UPDATE SET stats = excluded.stats, points = excluded.points;
    END IF;
    RETURN true;
END $$;

-- By default a fifth of a table must be dead before its space is reused, and chunks are most of a store.
ALTER TABLE chunks SET (autovacuum_vacuum_scale_factor = 0.02, toast.autovacuum_vacuum_scale_factor = 0.02);

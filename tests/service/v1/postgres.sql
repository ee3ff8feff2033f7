SELECT pg_catalog.set_config('search_path', '', false);
CREATE SCHEMA privann;
CREATE FUNCTION privann.rewrite() RETURNS void
    LANGUAGE plpgsql
    AS $$ BEGIN
        PERFORM FROM privann.store FOR UPDATE;
        CREATE TEMPORARY TABLE kept ON COMMIT DROP AS SELECT * FROM privann.reports;
        CREATE TEMPORARY TABLE recent ON COMMIT DROP AS
            SELECT * FROM privann.changes WHERE expires > now();
        TRUNCATE privann.reports, privann.changes;
        INSERT INTO privann.reports SELECT * FROM pg_temp.kept ORDER BY key;
        INSERT INTO privann.changes SELECT * FROM pg_temp.recent;
    END $$;
CREATE TABLE privann.changes (
    sequence bigint NOT NULL,
    previous bigint NOT NULL,
    tag bigint NOT NULL,
    keys bytea NOT NULL,
    expires timestamp with time zone NOT NULL
)
WITH (autovacuum_vacuum_threshold='0', autovacuum_vacuum_scale_factor='0');
ALTER TABLE ONLY privann.changes ALTER COLUMN keys SET STATISTICS 0;
ALTER TABLE ONLY privann.changes ALTER COLUMN expires SET STATISTICS 0;
CREATE TABLE privann.reports (
    key bigint NOT NULL,
    id bytea,
    sketch bytea NOT NULL,
    private boolean NOT NULL
)
WITH (autovacuum_vacuum_threshold='0', autovacuum_vacuum_scale_factor='0', vacuum_index_cleanup='on');
ALTER TABLE ONLY privann.reports ALTER COLUMN key SET STATISTICS 0;
ALTER TABLE ONLY privann.reports ALTER COLUMN id SET STATISTICS 0;
ALTER TABLE ONLY privann.reports ALTER COLUMN sketch SET STATISTICS 0;
CREATE TABLE privann.store (
    version integer NOT NULL,
    scheme text NOT NULL,
    users bigint NOT NULL,
    sequence bigint NOT NULL,
    tag bigint NOT NULL
)
WITH (autovacuum_vacuum_threshold='0', autovacuum_vacuum_scale_factor='0');
INSERT INTO privann.changes VALUES (1, 1308837585803876709, 519126663674139725, '\xb19e5c56f2bcf864b51b25d68d1338c10b41beba40346ebe', '2026-12-24 19:23:33.685279+00');
INSERT INTO privann.reports VALUES (-5647975354166609820, '\x303037', '\x041800', true);
INSERT INTO privann.reports VALUES (-5396678125053331263, '\x610062', '\x002c00', true);
INSERT INTO privann.reports VALUES (811139115053772478, '\x616e6e', '\x441000', true);
INSERT INTO privann.store VALUES (1, '{
  "format": "privann-scheme",
  "version": 1,
  "hash_version": 1,
  "mechanism": "bloom",
  "private": true,
  "epsilon": 4.0,
  "num_bits": 20,
  "protected_items": 1,
  "seed": 7,
  "fingerprint": "4ee3ec255b0b8910ed5c17b1a0ab13f1"
}
', 3, 1, 519126663674139725);
ALTER TABLE ONLY privann.changes
    ADD CONSTRAINT changes_pkey PRIMARY KEY (sequence);
ALTER TABLE ONLY privann.reports
    ADD CONSTRAINT reports_pkey PRIMARY KEY (key);

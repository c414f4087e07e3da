-- The statements that give the indexes and sequences of table $1 names that nothing else can have.
SELECT format('ALTER TABLE %s RENAME TO _mssql2pg_dropped_%s;', c.oid::regclass, c.oid)
FROM pg_class AS c
WHERE c.relkind IN ('i', 'S') AND c.oid IN (
    SELECT indexrelid FROM pg_index WHERE indrelid = to_regclass($1)
    UNION
    SELECT objid FROM pg_depend
    WHERE classid = 'pg_class'::regclass AND refclassid = 'pg_class'::regclass AND refobjid = to_regclass($1)
)

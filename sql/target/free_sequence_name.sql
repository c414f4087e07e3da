-- A renamed table keeps its sequence's name. The statement that frees the name $1, if one of our tables holds it so.
SELECT format('ALTER SEQUENCE %s RENAME TO renamed_%s_seq;', s.oid::regclass, s.oid)
FROM pg_class AS s
JOIN pg_depend AS d ON d.classid = 'pg_class'::regclass AND d.objid = s.oid AND d.refclassid = 'pg_class'::regclass
JOIN pg_class AS owner ON owner.oid = d.refobjid
JOIN pg_namespace AS n ON n.oid = owner.relnamespace
WHERE s.oid = to_regclass($1) AND s.relkind = 'S' AND EXISTS (
    SELECT FROM _mssql2pg.tables
    WHERE built ->> 'existing' IS NULL
      AND built #>> '{target,schema}' = n.nspname AND built #>> '{target,name}' = owner.relname
)

-- Whether no two rows of the table with schema $1 and name $2 can agree in the columns $3.
-- An index does not reach into tables that inherit, and a deferred one is not checked for a replica's writes.
SELECT EXISTS (
    SELECT FROM pg_class AS c
    JOIN pg_namespace AS n ON n.oid = c.relnamespace
    JOIN pg_index AS i ON i.indrelid = c.oid
    WHERE n.nspname = $1::name AND c.relname = $2::name AND (c.relkind = 'p' OR NOT c.relhassubclass)
      AND i.indisunique AND i.indisvalid AND i.indimmediate AND i.indpred IS NULL AND i.indexprs IS NULL
      AND NOT EXISTS (SELECT FROM pg_attribute AS a
                      WHERE a.attrelid = c.oid AND a.attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1])
                        AND a.attname <> ALL ($3::name[])))

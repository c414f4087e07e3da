SELECT DB_NAME() AS TABLE_QUALIFIER, OBJECT_SCHEMA_NAME(i.object_id) AS TABLE_OWNER, OBJECT_NAME(i.object_id) AS TABLE_NAME,
    COL_NAME(c.object_id, c.column_id) AS COLUMN_NAME, CONVERT(smallint, c.key_ordinal) AS KEY_SEQ, i.name AS PK_NAME
FROM sys.indexes AS i
JOIN sys.index_columns AS c ON c.object_id = i.object_id AND c.index_id = i.index_id AND c.key_ordinal > 0
WHERE i.object_id = OBJECT_ID(CONCAT(QUOTENAME(@2) + '.', QUOTENAME(@1))) AND i.is_primary_key = 1
ORDER BY KEY_SEQ;

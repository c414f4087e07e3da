SELECT DB_NAME() AS TABLE_QUALIFIER, OBJECT_SCHEMA_NAME(i.object_id) AS TABLE_OWNER, OBJECT_NAME(i.object_id) AS TABLE_NAME,
    CONVERT(smallint, ~i.is_unique) AS NON_UNIQUE, OBJECT_NAME(i.object_id) AS INDEX_QUALIFIER, i.name AS INDEX_NAME,
    CONVERT(smallint, CASE i.index_id WHEN 1 THEN 1 ELSE 3 END) AS TYPE, CONVERT(smallint, c.key_ordinal) AS SEQ_IN_INDEX,
    COL_NAME(c.object_id, c.column_id) AS COLUMN_NAME, CASE c.is_descending_key WHEN 1 THEN 'D' ELSE 'A' END AS COLLATION,
    CONVERT(int, NULL) AS CARDINALITY, CONVERT(int, NULL) AS PAGES, CONVERT(varchar(128), i.filter_definition) AS FILTER_CONDITION
FROM sys.indexes AS i
JOIN sys.index_columns AS c ON c.object_id = i.object_id AND c.index_id = i.index_id AND c.key_ordinal > 0
WHERE i.object_id = OBJECT_ID(CONCAT(QUOTENAME(@2) + '.', QUOTENAME(@1))) AND i.name LIKE ISNULL(@3, '%')
    AND (@4 <> 'Y' OR i.is_unique = 1)
ORDER BY NON_UNIQUE, TYPE, INDEX_NAME, SEQ_IN_INDEX;

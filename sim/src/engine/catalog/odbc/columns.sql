SELECT DB_NAME() AS TABLE_QUALIFIER, SCHEMA_NAME(o.schema_id) AS TABLE_OWNER, o.name AS TABLE_NAME, c.name AS COLUMN_NAME,
    CONVERT(smallint, t.odbc) AS DATA_TYPE,
    CONVERT(sysname, TYPE_NAME(c.user_type_id) + CASE c.is_identity WHEN 1 THEN ' identity' ELSE '' END) AS TYPE_NAME,
    CASE WHEN c.precision > 0 THEN c.precision
        WHEN t.odbc = -11 THEN 36
        WHEN t.odbc = -10 THEN 1073741823
        WHEN t.odbc IN (-1, -4) THEN 2147483647
        WHEN c.max_length = -1 THEN 0
        WHEN t.odbc IN (-8, -9) THEN c.max_length / 2
        ELSE c.max_length END AS [PRECISION],
    CASE c.max_length WHEN -1 THEN 0 ELSE c.max_length END AS LENGTH,
    CONVERT(smallint, CASE WHEN t.odbc IN (-6, -5, 2, 3, 4, 5, 91, 93, -154, -155) THEN c.scale END) AS SCALE,
    CONVERT(smallint, CASE WHEN t.odbc IN (6, 7) THEN 2 WHEN t.odbc IN (-6, -5, 2, 3, 4, 5) THEN 10 END) AS RADIX,
    CONVERT(smallint, c.is_nullable) AS NULLABLE,
    CONVERT(varchar(254), NULL) AS REMARKS,
    CONVERT(nvarchar(4000), OBJECT_DEFINITION(c.default_object_id)) AS COLUMN_DEF,
    CONVERT(smallint, CASE WHEN t.odbc IN (91, 93) THEN 9 ELSE t.odbc END) AS SQL_DATA_TYPE,
    CONVERT(smallint, CASE WHEN t.odbc IN (91, 93) THEN t.odbc - 90 END) AS SQL_DATETIME_SUB,
    CASE WHEN c.precision > 0 THEN NULL WHEN c.max_length = -1 THEN 0 ELSE c.max_length END AS CHAR_OCTET_LENGTH,
    COLUMNPROPERTY(c.object_id, c.name, 'Ordinal') AS ORDINAL_POSITION,
    CASE c.is_nullable WHEN 1 THEN 'YES' ELSE 'NO' END AS IS_NULLABLE,
    CONVERT(smallint, c.is_sparse) AS SS_IS_SPARSE, CONVERT(smallint, c.is_column_set) AS SS_IS_COLUMN_SET,
    CONVERT(smallint, c.is_computed) AS SS_IS_COMPUTED, CONVERT(smallint, c.is_identity) AS SS_IS_IDENTITY,
    CONVERT(sysname, NULL) AS SS_UDT_CATALOG_NAME, CONVERT(sysname, NULL) AS SS_UDT_SCHEMA_NAME,
    CONVERT(nvarchar(4000), NULL) AS SS_UDT_ASSEMBLY_TYPE_NAME,
    CONVERT(sysname, NULL) AS SS_XML_SCHEMACOLLECTION_CATALOG_NAME,
    CONVERT(sysname, NULL) AS SS_XML_SCHEMACOLLECTION_SCHEMA_NAME,
    CONVERT(sysname, NULL) AS SS_XML_SCHEMACOLLECTION_NAME,
    c.system_type_id AS SS_DATA_TYPE
FROM sys.objects AS o
JOIN sys.columns AS c ON c.object_id = o.object_id
JOIN (VALUES
    (34, -4), (35, -1), (36, -11), (40, 91), (41, -154), (42, 93), (43, -155), (48, -6), (52, 5), (56, 4), (58, 93),
    (59, 7), (60, 3), (61, 93), (62, 6), (98, -150), (99, -10), (104, -7), (106, 3), (108, 2), (122, 3), (127, -5),
    (165, -3), (167, 12), (173, -2), (175, 1), (189, -2), (231, -9), (239, -8), (240, -151), (241, -152), (244, -9)
) AS t (id, odbc) ON t.id = c.system_type_id
WHERE o.type IN ('U', 'V') AND o.name LIKE ISNULL(@1, '%') AND SCHEMA_NAME(o.schema_id) LIKE ISNULL(@2, '%')
    AND c.name LIKE ISNULL(@3, '%')
ORDER BY TABLE_OWNER, TABLE_NAME, ORDINAL_POSITION;

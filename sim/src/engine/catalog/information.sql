-- INFORMATION_SCHEMA.SCHEMATA
SELECT DB_NAME() AS CATALOG_NAME, name AS SCHEMA_NAME, USER_NAME(principal_id) AS SCHEMA_OWNER FROM sys.schemas;

-- INFORMATION_SCHEMA.TABLES
SELECT DB_NAME() AS TABLE_CATALOG, SCHEMA_NAME(schema_id) AS TABLE_SCHEMA, name AS TABLE_NAME,
    CASE type WHEN 'U' THEN 'BASE TABLE' ELSE 'VIEW' END AS TABLE_TYPE
FROM sys.objects WHERE type IN ('U', 'V');

-- INFORMATION_SCHEMA.VIEWS
SELECT DB_NAME() AS TABLE_CATALOG, SCHEMA_NAME(schema_id) AS TABLE_SCHEMA, name AS TABLE_NAME,
    CONVERT(nvarchar(4000), OBJECT_DEFINITION(object_id)) AS VIEW_DEFINITION
FROM sys.views;

-- INFORMATION_SCHEMA.ROUTINES
SELECT DB_NAME() AS ROUTINE_CATALOG, SCHEMA_NAME(schema_id) AS ROUTINE_SCHEMA, name AS ROUTINE_NAME,
    CASE type WHEN 'P' THEN N'PROCEDURE' ELSE N'FUNCTION' END AS ROUTINE_TYPE,
    CONVERT(nvarchar(4000), OBJECT_DEFINITION(object_id)) AS ROUTINE_DEFINITION
FROM sys.objects WHERE type IN ('P', 'FN', 'IF', 'TF');

-- INFORMATION_SCHEMA.COLUMNS
SELECT DB_NAME() AS TABLE_CATALOG, SCHEMA_NAME(o.schema_id) AS TABLE_SCHEMA, o.name AS TABLE_NAME, c.name AS COLUMN_NAME,
    COLUMNPROPERTY(c.object_id, c.name, 'Ordinal') AS ORDINAL_POSITION,
    CONVERT(nvarchar(4000), OBJECT_DEFINITION(c.default_object_id)) AS COLUMN_DEFAULT,
    CASE c.is_nullable WHEN 1 THEN 'YES' ELSE 'NO' END AS IS_NULLABLE,
    ISNULL(TYPE_NAME(c.system_type_id), TYPE_NAME(c.user_type_id)) AS DATA_TYPE,
    COLUMNPROPERTY(c.object_id, c.name, 'CharMaxLen') AS CHARACTER_MAXIMUM_LENGTH,
    COLUMNPROPERTY(c.object_id, c.name, 'OctetMaxLen') AS CHARACTER_OCTET_LENGTH,
    CASE WHEN c.system_type_id IN (48, 52, 56, 59, 60, 62, 106, 108, 122, 127) THEN c.precision END AS NUMERIC_PRECISION,
    CONVERT(smallint, CASE WHEN c.system_type_id IN (48, 52, 56, 60, 106, 108, 122, 127) THEN 10
        WHEN c.system_type_id IN (59, 62) THEN 2 END) AS NUMERIC_PRECISION_RADIX,
    CONVERT(int, CASE WHEN c.system_type_id IN (48, 52, 56, 60, 106, 108, 122, 127) THEN c.scale END) AS NUMERIC_SCALE,
    CONVERT(smallint, CASE WHEN c.system_type_id IN (40, 41, 42, 43, 58, 61) THEN c.scale END) AS DATETIME_PRECISION,
    CONVERT(sysname, NULL) AS CHARACTER_SET_CATALOG, CONVERT(sysname, NULL) AS CHARACTER_SET_SCHEMA,
    CONVERT(sysname, CASE WHEN c.system_type_id IN (35, 167, 175) THEN 'iso_1'
        WHEN c.system_type_id IN (99, 231, 239) THEN 'UNICODE' END) AS CHARACTER_SET_NAME,
    CONVERT(sysname, NULL) AS COLLATION_CATALOG, CONVERT(sysname, NULL) AS COLLATION_SCHEMA,
    c.collation_name AS COLLATION_NAME,
    CASE WHEN c.user_type_id > 256 THEN TYPE_NAME(c.user_type_id) END AS DOMAIN_NAME
FROM sys.objects AS o JOIN sys.columns AS c ON c.object_id = o.object_id WHERE o.type IN ('U', 'V');

-- INFORMATION_SCHEMA.TABLE_CONSTRAINTS
SELECT DB_NAME() AS CONSTRAINT_CATALOG, SCHEMA_NAME(schema_id) AS CONSTRAINT_SCHEMA, name AS CONSTRAINT_NAME,
    DB_NAME() AS TABLE_CATALOG, SCHEMA_NAME(schema_id) AS TABLE_SCHEMA, OBJECT_NAME(parent_object_id) AS TABLE_NAME,
    CASE type WHEN 'C' THEN 'CHECK' WHEN 'PK' THEN 'PRIMARY KEY' WHEN 'UQ' THEN 'UNIQUE' ELSE 'FOREIGN KEY' END AS CONSTRAINT_TYPE,
    'NO' AS IS_DEFERRABLE, 'NO' AS INITIALLY_DEFERRED
FROM sys.objects WHERE type IN ('C', 'PK', 'UQ', 'F');

-- INFORMATION_SCHEMA.CHECK_CONSTRAINTS
SELECT DB_NAME() AS CONSTRAINT_CATALOG, SCHEMA_NAME(schema_id) AS CONSTRAINT_SCHEMA, name AS CONSTRAINT_NAME,
    CONVERT(nvarchar(4000), definition) AS CHECK_CLAUSE
FROM sys.check_constraints;

-- INFORMATION_SCHEMA.KEY_COLUMN_USAGE
SELECT DB_NAME() AS CONSTRAINT_CATALOG, SCHEMA_NAME(schema_id) AS CONSTRAINT_SCHEMA, name AS CONSTRAINT_NAME,
    DB_NAME() AS TABLE_CATALOG, SCHEMA_NAME(schema_id) AS TABLE_SCHEMA, OBJECT_NAME(parent_object_id) AS TABLE_NAME,
    COL_NAME(parent_object_id, column_id) AS COLUMN_NAME, ordinal AS ORDINAL_POSITION
FROM (
    SELECT k.schema_id, k.name, k.parent_object_id, c.column_id, CONVERT(int, c.key_ordinal) AS ordinal
    FROM sys.key_constraints AS k
    JOIN sys.index_columns AS c ON c.object_id = k.parent_object_id AND c.index_id = k.unique_index_id AND c.key_ordinal > 0
    UNION ALL
    SELECT k.schema_id, k.name, k.parent_object_id, c.parent_column_id, c.constraint_column_id
    FROM sys.foreign_keys AS k JOIN sys.foreign_key_columns AS c ON c.constraint_object_id = k.object_id
) AS used;

-- INFORMATION_SCHEMA.REFERENTIAL_CONSTRAINTS
SELECT DB_NAME() AS CONSTRAINT_CATALOG, SCHEMA_NAME(k.schema_id) AS CONSTRAINT_SCHEMA, k.name AS CONSTRAINT_NAME,
    DB_NAME() AS UNIQUE_CONSTRAINT_CATALOG, OBJECT_SCHEMA_NAME(k.referenced_object_id) AS UNIQUE_CONSTRAINT_SCHEMA,
    i.name AS UNIQUE_CONSTRAINT_NAME, 'SIMPLE' AS MATCH_OPTION,
    REPLACE(k.update_referential_action_desc COLLATE DATABASE_DEFAULT, '_', ' ') AS UPDATE_RULE,
    REPLACE(k.delete_referential_action_desc COLLATE DATABASE_DEFAULT, '_', ' ') AS DELETE_RULE
FROM sys.foreign_keys AS k JOIN sys.indexes AS i ON i.object_id = k.referenced_object_id AND i.index_id = k.key_index_id;

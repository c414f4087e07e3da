CREATE USER cdc WITHOUT LOGIN;
CREATE TABLE cdc.change_tables (
    object_id int NOT NULL, version int, source_object_id int, capture_instance sysname, start_lsn binary(10),
    end_lsn binary(10), supports_net_changes bit, has_drop_pending bit, role_name sysname NULL,
    index_name sysname NULL, filegroup_name sysname NULL, create_date datetime, partition_switch bit NOT NULL,
    CONSTRAINT change_tables_clustered_idx PRIMARY KEY (object_id),
    INDEX change_tables_unique_idx UNIQUE (capture_instance));
CREATE TABLE cdc.captured_columns (
    object_id int NOT NULL, column_name sysname, column_id int, column_type sysname, column_ordinal int NOT NULL,
    is_computed bit, masking_function nvarchar(4000),
    CONSTRAINT captured_columns_clustered_idx PRIMARY KEY (object_id, column_ordinal));
CREATE TABLE cdc.index_columns (
    object_id int NOT NULL, column_name sysname, index_ordinal tinyint NOT NULL, column_id int NOT NULL,
    CONSTRAINT index_columns_clustered_idx PRIMARY KEY (object_id, index_ordinal, column_id));
CREATE TABLE cdc.lsn_time_mapping (
    start_lsn binary(10) NOT NULL, tran_begin_time datetime, tran_end_time datetime, tran_id varbinary(10),
    tran_begin_lsn binary(10),
    CONSTRAINT lsn_time_mapping_clustered_idx PRIMARY KEY (start_lsn),
    INDEX lsn_time_mapping_nonunique_idx (tran_end_time));
CREATE TABLE cdc.ddl_history (
    source_object_id int, object_id int NOT NULL, required_column_update bit, ddl_command nvarchar(max),
    ddl_lsn binary(10) NOT NULL, ddl_time datetime,
    CONSTRAINT ddl_history_clustered_idx PRIMARY KEY (object_id, ddl_lsn));
CREATE TABLE dbo.systranschemas (
    tabid int NOT NULL, startlsn binary(10) NOT NULL, endlsn binary(10) NOT NULL, typeid int NOT NULL);

SELECT built #>> '{target,schema}', built #>> '{target,name}'
FROM _mssql2pg.tables
WHERE built IS NOT NULL AND built ->> 'existing' IS NULL

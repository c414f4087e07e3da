"""The tables. Row n is a formula, written once for each server, so PostgreSQL can check any copy without the source."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import psycopg

from .process import Failed
from .servers import Row, SourceSession

Target: TypeAlias = psycopg.Connection[Row]

LOAD_ROWS = 250_000

# SQL Server reads the first three groups of a GUID backwards.
GUID_FUNCTION = """
    CREATE OR REPLACE FUNCTION pg_temp.guid(h text) RETURNS uuid IMMUTABLE RETURN (
        substr(h, 7, 2) || substr(h, 5, 2) || substr(h, 3, 2) || substr(h, 1, 2) || substr(h, 11, 2) || substr(h, 9, 2)
        || substr(h, 15, 2) || substr(h, 13, 2) || substr(h, 17))::uuid"""


@dataclass(frozen=True)
class Column:
    name: str
    source_type: str
    target_type: str
    tsql: str
    # Left out where both servers read the same formula.
    postgres: str = ""


@dataclass(frozen=True)
class Table:
    name: str
    rows: int
    columns: tuple[Column, ...]
    key: str = "id"
    # Which of the rows 1 to `rows` should be there, in PostgreSQL's SQL.
    present: str = "true"
    # Whether rows are inserted out of key order. The simulator then keeps them scattered until an index rebuild.
    is_scattered: bool = False

    def with_column(self, column: Column) -> "Table":
        return replace(self, columns=tuple(column if old.name == column.name else old for old in self.columns))

    def insert(self, first: int, last: int) -> str:
        series = f"SELECT CAST(value AS bigint) AS n FROM GENERATE_SERIES({first}, {last})"
        return f"INSERT {self.name} SELECT {', '.join(column.tsql for column in self.columns)} FROM ({series}) s;"

    def load(self, source: SourceSession) -> None:
        columns = ", ".join(f"{column.name} {column.source_type} NOT NULL" for column in self.columns)
        source.run(f"CREATE TABLE {self.name} ({columns}, PRIMARY KEY ({self.key}))")
        for first in range(1, self.rows + 1, LOAD_ROWS):
            source.run(self.insert(first, min(first + LOAD_ROWS - 1, self.rows)))
        if self.is_scattered:
            source.run(f"ALTER INDEX ALL ON {self.name} REBUILD")

    def create_in_target(self) -> str:
        columns = ", ".join(f"{column.name} {column.target_type} NOT NULL" for column in self.columns)
        return f"CREATE TABLE {self.name} ({columns})"

    def expected(self) -> str:
        """The query of its rows, for a session that has run `GUID_FUNCTION`."""
        values = ", ".join(f"({c.postgres or c.tsql})::{c.target_type} AS {c.name}" for c in self.columns)
        series = f"SELECT n, md5(n::text) AS md5 FROM generate_series(1, {self.rows}::bigint) n WHERE {self.present}"
        return f"SELECT {values} FROM ({series} OFFSET 0) s"

    def digest(self, target: Target, rows: str) -> Row | None:
        """The count, and a sum over every value. Values are cast first, since a peer may choose other types."""
        cast = ", ".join(f"{column.name}::{column.target_type}" for column in self.columns)
        # PostGIS has no 64-bit hash.
        values = cast.replace("::geometry", "::geometry::text")
        return target.execute(f"SELECT count(*), sum(hash_record_extended(ROW({values}), 0)) FROM {rows} t").fetchone()


_expected: dict[Table, Row | None] = {}


def check(target: Target, tables: Iterable[Table]) -> None:
    """Fails unless each table holds exactly its rows."""
    target.execute(GUID_FUNCTION)
    for table in tables:
        formula = replace(table, name="", key="", is_scattered=False)
        if formula not in _expected:
            _expected[formula] = table.digest(target, f"({table.expected()})")
        try:
            found = table.digest(target, table.name)
        except psycopg.Error as error:
            raise Failed(f"{table.name} cannot be read as its types: {error.diag.message_primary}") from error
        if found != _expected[formula]:
            raise Failed(f"{table.name} has the (count, checksum) {found}, not {_expected[formula]}")


ID = Column("id", "bigint", "bigint", "n")
CUSTOMER = Column("customer", "int", "integer", "n * 7919 % 100003")
MD5 = "HASHBYTES('MD5', CAST(n AS varchar(20)))"
TOKEN = Column("token", "uniqueidentifier", "uuid", f"CAST({MD5} AS uniqueidentifier)", "pg_temp.guid(md5)")
MIXED = (
    ID,
    CUSTOMER,
    Column("amount", "decimal(12,2)", "numeric(12,2)", "n * 37 % 1000000 * 0.01"),
    Column(
        "placed",
        "datetime2(3)",
        "timestamp",
        "DATEADD(second, CAST(n AS int), CAST('2020-01-01' AS datetime2(3)))",
        "timestamp '2020-01-01' + n * interval '1 second'",
    ),
    Column(
        "status", "varchar(12)", "varchar(12)", "CASE n % 3 WHEN 0 THEN 'open' WHEN 1 THEN 'shipped' ELSE 'closed' END"
    ),
    Column(
        "note",
        "nvarchar(100)",
        "varchar(100)",
        "CONCAT(N'Order ', n, N', to be left at the ', CASE n % 10 WHEN 0 THEN N'café' ELSE N'door' END, N' of number ', "
        "n % 997)",
    ),
    TOKEN,
    Column("paid", "bit", "boolean", "n % 2", "n % 2 = 1"),
)


def mixed(name: str, rows: int) -> Table:
    return Table(name, rows, MIXED)


def by_other_keys(rows: int) -> dict[str, Table]:
    table = mixed("orders", rows)
    # The modulus is prime, so no two rows share a key.
    text = Column("id", "varchar(20)", "varchar(20)", "CONCAT('K-', n * 2654435761 % 4294967311)")
    return {
        "text": replace(table.with_column(text), is_scattered=True),
        "GUID": replace(table, key="token", is_scattered=True),
        "composite": replace(table, key="customer, id", is_scattered=True),
        "sparse": table.with_column(replace(ID, tsql="n * 1000003 + n * n % 999983")),
        "skewed": table.with_column(replace(ID, tsql="CASE n % 100 WHEN 0 THEN n * 1000000000 ELSE n END")),
    }


def large_values(rows: int) -> Table:
    """About 100,000 characters and 200,000 bytes a row."""
    text = f"CONVERT(char(32), {MD5}, 2)"
    body = f"REPLICATE(CAST({text} AS nvarchar(max)), 3125)"
    blob = f"CAST(REPLICATE(CAST({text} AS varchar(max)), 6250) AS varbinary(max))"
    columns = (
        ID,
        Column("body", "nvarchar(max)", "text", body, "repeat(upper(md5(n::text)), 3125)"),
        Column("scan", "varbinary(max)", "bytea", blob, "convert_to(repeat(upper(md5(n::text)), 6250), 'UTF8')"),
    )
    return Table("documents", rows, columns)


def polygons(rows: int) -> Table:
    """Each has 32 corners, on a parabola."""
    corners = ", ',', ".join(f"n + {step}, ' {step * step}'" for step in [*range(32), 0])
    text = f"CONCAT('POLYGON((', {corners}, '))')"
    shape = Column(
        "shape", "geometry", "geometry", f"geometry::STGeomFromText({text}, 3857)", f"ST_GeomFromText({text}, 3857)"
    )
    return Table("parcels", rows, (ID, shape))

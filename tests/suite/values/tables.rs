//! Columns that are more than their type: alias types, sparse and hidden columns, defaults, and history.

use super::*;

#[test]
fn alias_types_and_sysname_arrive_as_their_base_type() {
    let m = Migration::new(
        "CREATE TYPE Phone FROM nvarchar(25); CREATE TYPE Price FROM money; CREATE TYPE Code FROM varchar(3)",
    );
    assert_arrive_in(
        &m,
        &[
            column("Phone", "character varying(25)").same(["N'☎ 555'"]),
            column("Price", "numeric(19,4)").same(["922337203685477.5807"]),
            column("Code", "character varying(3)").same(["'é€'"]),
            column("sysname", "character varying(128)").same(["N'名前'"]),
        ],
    );
}

#[test]
fn sparse_columns_arrive_like_any_other() {
    assert_arrive(&[
        column("int SPARSE", "integer").same(["0", "7"]),
        column("nvarchar(5) SPARSE", "character varying(5)").same(["N''", "N'é'"]),
    ]);
}

#[test]
fn null_stays_null_in_a_column_with_a_default() {
    assert_arrive(&[
        column("int DEFAULT 7", "integer").same(["1"]),
        column("varchar(5) DEFAULT 'x'", "character varying(5)").same(["''"]),
    ]);
}

#[test]
fn a_rowversion_follows_each_update() {
    let m = Migration::new("CREATE TABLE t (id int PRIMARY KEY, n int, v rowversion); INSERT t (id) VALUES (1), (2)");
    let daemon = m.stream();
    m.source.run("UPDATE t SET n = 1 WHERE id = 1; INSERT t (id) VALUES (3)");
    m.finish(&daemon);
}

#[test]
fn the_driver_alone_and_the_fast_decoder_each_vouch_for_what_the_other_copied() {
    for (copy_fast, verify_fast) in [(true, false), (false, true)] {
        let m = Migration::new(
            "CREATE TABLE t (id bigint PRIMARY KEY, a tinyint, b money, c real, d datetime, e datetimeoffset(3),
                 f uniqueidentifier, g nvarchar(9), h varchar(max), i hierarchyid, j sql_variant, k rowversion);
             INSERT t (id) VALUES (0);
             INSERT t (id, a, b, c, d, e, f, g, h, i, j)
             SELECT value, value, -value * 1.0001, value, GETDATE(), SYSDATETIMEOFFSET(), NEWID(), N'é',
                 REPLICATE(CAST('x' AS varchar(max)), value * 500), '/1/', value FROM GENERATE_SERIES(1, 99);",
        );
        for (command, is_fast) in [("copy", copy_fast), ("verify", verify_fast)] {
            let run =
                m.command(command).set("backfill.fast_decoding", is_fast).set("log_level", "debug").run().success();
            assert_eq!(run.stderr.contains("decoded in the driver's place rows=100"), is_fast, "{}", run.stderr);
        }
        m.assert_equal();
    }
}

#[test]
fn a_temporal_table_arrives_with_its_hidden_columns_and_its_history() {
    let m = Migration::new(
        "CREATE TABLE prices (
             id int PRIMARY KEY,
             price money,
             since datetime2 GENERATED ALWAYS AS ROW START HIDDEN NOT NULL,
             till datetime2 GENERATED ALWAYS AS ROW END HIDDEN NOT NULL,
             PERIOD FOR SYSTEM_TIME (since, till)
         ) WITH (SYSTEM_VERSIONING = ON (HISTORY_TABLE = dbo.old_prices))
         GO
         INSERT prices (id, price) VALUES (1, 10), (2, 20)
         GO
         UPDATE prices SET price = 11 WHERE id = 1",
    );
    let daemon = m.stream();
    m.source.run("UPDATE prices SET price = 12 WHERE id = 1\nGO\nDELETE prices WHERE id = 2");
    m.finish(&daemon);
    assert_eq!(m.target.rows("SELECT price, till FROM prices"), ["12.0000|9999-12-31 23:59:59.999999"]);
    assert_eq!(m.target.rows("SELECT price FROM old_prices ORDER BY price"), ["10.0000", "11.0000", "20.0000"]);
}

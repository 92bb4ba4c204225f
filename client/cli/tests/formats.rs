//! What `import` and `export` make of JSON, plain TSV and spreadsheets' habits.

use serde_json::{Value, json};

use crate::desk::{Desk, saved_forms};

async fn assert_refuses(desk: &Desk, bytes: &[u8], flags: &str, cause: &str) {
    let (code, _, errors) = desk.import(bytes, flags).await;
    assert!(code == 2 && errors.contains(cause), "{cause}: {errors}");
    assert_eq!(desk.take().await, []);
}

#[tokio::test]
async fn no_cell_is_a_formula_when_an_export_is_split_at_another_separator() {
    let desk = Desk::new().await;
    let rows = [
        ("a", "a;\"=1+1;"),
        ("b", "a,=1+1,"),
        ("c", "a\t@A1"),
        ("d", "a\r+A1"),
        ("e", "a,'(text)=1"),
        ("f", "a,'=1"),
    ];
    for (format, others) in [("csv", [';', '\t']), ("tsv", [';', ','])] {
        for (key, value) in rows {
            desk.client.put(key, value).await.unwrap();
        }
        let (_, exported, _) = desk.run(&format!("export --format {format}")).await;
        for cell in others.iter().flat_map(|other| exported.split([*other, '\r', '\n'])) {
            assert!(!cell.trim_start_matches('"').starts_with(['=', '+', '@']), "{exported}");
        }
        desk.take().await;
        assert_eq!(desk.assert_gives(exported.as_bytes(), "", &rows).await, "");
    }
}

#[tokio::test]
async fn an_export_of_the_first_release_gives_the_same_rows() {
    let desk = Desk::new().await;
    let rows =
        [("a", "a;\"=1;"), ("b", "a,=1,"), ("c", "a,'=1"), ("d", "a;'\"=1"), ("e", "=1;=2\t'=3")];
    let csv = "key,value\na,\"a;\"\"=1;\"\nb,\"a,=1,\"\nc,\"a,'=1\"\nd,\"a;'\"\"=1\"\n\
               e,\"'=1;'=2\t'=3\"\n";
    let tsv = String::from_iter(csv.split_inclusive('\n').map(|line| line.replacen(',', "\t", 1)));
    for text in [csv, &tsv] {
        assert_eq!(desk.assert_gives(text.as_bytes(), "", &rows).await, "");
    }
}

#[tokio::test]
async fn utf8_with_a_stray_byte_is_refused_with_its_line() {
    let desk = Desk::new().await;
    for (start, end) in [("key,value\na,Tôdô", "\n"), ("\n{\"key\":\"a\",\"value\":\"Tôdô", "\"}")]
    {
        let bytes = [start.as_bytes(), b"\xe9", end.as_bytes()].concat();
        assert_refuses(&desk, &bytes, "", "line 2 is not UTF-8, but the text around is").await;
    }
}

#[tokio::test]
async fn quotes_in_tsv_are_named_as_a_doubt_and_can_be_kept() {
    let desk = Desk::new().await;
    let hello = b"key\tvalue\na\t\"hello\"\n";
    let notes = desk.assert_gives(hello, "", &[("a", "hello")]).await;
    assert!(notes.contains("line 2 has quotes") && notes.contains("--quotes keep"), "{notes}");
    assert_eq!(desk.assert_gives(hello, "--quotes drop", &[("a", "hello")]).await, "");
    let all_quoted = b"\"key\"\t\"value\"\n\"a\"\t\"hello\"\n";
    assert_eq!(desk.assert_gives(all_quoted, "", &[("a", "hello")]).await, "");
    let joined = b"key\tvalue\na\t\"open\nb\t5\"\n";
    assert!(desk.assert_gives(joined, "", &[("a", "open\nb\t5")]).await.contains("--quotes keep"));

    let rows = [("a", "\"Hi\" she said"), ("b", "\"hello\""), ("c", "\"open"), ("d", "'=1")];
    let plain = String::from_iter(rows.map(|(key, value)| format!("{key}\t{value}\n")));
    for (text, flags) in [(format!("key\tvalue\n{plain}"), ""), (plain, "--no-header")] {
        assert_refuses(&desk, text.as_bytes(), flags, "plain TSV, whose quotes are text").await;
        let flags = format!("{flags} --quotes keep");
        assert_eq!(desk.assert_gives(text.as_bytes(), &flags, &rows).await, "");
    }
}

#[tokio::test]
async fn a_row_that_may_not_be_data_gets_a_note() {
    let desk = Desk::new().await;
    let one = ("a", "1");
    let cases: [(&str, &str, &[_], &str); 9] = [
        (
            "key,value\na,1\nTotal,1\n",
            "",
            &[("Total", "1"), one],
            "line 3, the last, may be a total",
        ),
        ("key,value\ntotal,1\na,1\n", "", &[one, ("total", "1")], ""),
        ("key,value\n# old,2\na,1\n", "", &[("# old", "2"), one], "line 2 starts with #"),
        ("| key | value |\n|:--|--:|\n| a | 1 |\n", "", &[one], "skipped the dashes on line 2"),
        ("sep=;\na;1\n", "--no-header", &[one], "skipped line 1"),
        ("key,value\n", "--no-header", &[("key", "value")], "line 1 looks like a header"),
        ("key,value\na,\"1,200\"\n", "", &[("a", "1,200")], "bounds need plain digits"),
        ("key,value\na,1.2E+11\n", "", &[("a", "1.2E+11")], "bounds need plain digits"),
        ("", "", &[], "has no rows"),
    ];
    for (text, flags, rows, note) in cases {
        let notes = desk.assert_gives(text.as_bytes(), flags, rows).await;
        assert!(notes.contains(note) && notes.is_empty() == note.is_empty(), "{text}: {notes}");
    }
}

#[tokio::test]
async fn json_may_be_an_array_or_spread_over_lines() {
    let desk = Desk::new().await;
    let rows = [("café", "}\\\"]"), ("n", "-5")];
    let objects = [json!({ "key": "café", "value": "}\\\"]" }), json!({ "key": "n", "value": -5 })];
    let (array, [first, second]) = (json!(objects), &objects);
    for text in [format!("{array}\n"), format!("{array:#}\n"), format!("{first:#}\n{second:#}\n")] {
        for bytes in saved_forms(&text) {
            desk.assert_gives(&bytes, "", &rows).await;
        }
    }
    desk.assert_gives(b"[Stock]\nkey,value\na,1\n", "", &[("a", "1")]).await;
    for (text, cause) in [
        (format!("[\n{first},\n{second}"), "line 3: the array is not closed"),
        (format!("[\n{first},\n]"), "line 3: the array ends with a comma"),
        (format!("[\n{first}\n{second}]"), "line 3: a comma or ] must follow"),
        (format!("[\n{first},\n[1]]"), "line 3: it is not one JSON object: it starts with '['"),
        (
            format!("[{first},\n{{\n\"key\" 1}}]"),
            "line 2: it is not one JSON object: expected `:` on line 3",
        ),
        (format!("{{\"key\":\"a\"\n{second}\n"), "line 1: it is not one JSON object"),
    ] {
        assert_refuses(&desk, text.as_bytes(), "", cause).await;
    }
}

#[tokio::test]
async fn an_export_has_the_format_of_its_name_or_says_that_it_has_not() {
    let desk = Desk::new().await;
    let parsed = |text: &str| serde_json::from_str::<Value>(text).unwrap();
    assert_eq!(parsed(&desk.run("export --format json").await.1), json!([]));
    let rows = [("a", "1"), ("b", "2")];
    for (key, value) in rows {
        desk.client.put(key, value).await.unwrap();
    }
    let (code, _, errors) = desk.run("export @/o.XLSX").await;
    assert!(
        code == 2 && errors.contains("name the file .csv") && desk.names().is_empty(),
        "{errors}"
    );
    let read = |name| std::fs::read_to_string(desk.folder.path().join(name)).unwrap();
    for (name, advice) in [("o.json", "--format json"), ("o.csv.gz", "compresses nothing")] {
        let (code, _, notes) = desk.run(&format!("export @/{name}")).await;
        assert!(
            code == 0 && notes.contains("gets JSON Lines") && notes.contains(advice),
            "{notes}"
        );
        assert_eq!(read(name), desk.run("export").await.1);
    }
    assert_eq!(desk.run("export @/array.json --format json").await.2, "");
    let array = read("array.json");
    assert_eq!(
        parsed(&array),
        json!(rows.map(|(key, value)| json!({ "key": key, "value": value })))
    );
    desk.take().await;
    assert_eq!(desk.assert_gives(array.as_bytes(), "", &rows).await, "");
}

#[tokio::test]
async fn a_row_of_many_columns_is_imported_as_json() {
    let (desk, flags) = (Desk::new().await, "--key-column sku --row-as-json");
    let rows = [("007", r#"{"Name":"a \"b\"; c","SKU":"007","Note":""}"#)];
    for text in [
        "SKU\nName;SKU;Note;\n\"a \"\"b\"\"; c\";007;;\n",
        "Name,SKU,Note\n\"a \"\"b\"\"; c\",007\n",
        "[{\n \"Name\": \"a \\\"b\\\"; c\",\n \"SKU\": \"007\", \"Note\": \"\"\n}]",
    ] {
        desk.assert_gives(text.as_bytes(), flags, &rows).await;
    }
    for (text, cause) in [
        ("sku,a,a\n1,2,3\n", "line 1: the header has a column twice"),
        ("sku,,a\n1,2,3\n", "line 2: column 2 has no name"),
        ("sku,a\n1,2,3\n", "line 2: it has 3 cells instead of 2"),
        ("sku,a\n1;2\n", "line 2: it has only 1 cell"),
        ("sku,a\n1,2\nsku,a\n", "line 3: it repeats the header"),
        ("id,a\n1,2\n", "no header with the column \"sku\""),
    ] {
        assert_refuses(&desk, text.as_bytes(), flags, cause).await;
    }
}

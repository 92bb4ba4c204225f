//! `sennitdb import` and `export`, with files as people save them.

use sennitdb_client::{Error, Rule};

use crate::desk::{Desk, saved_forms};
use crate::support::program::{run, run_with_input};

const CLEAN: &str = "key,value\ncafé,\"crème, \"\"brûlée\"\"\"\nstock,-5\n";
const ROWS: [(&str, &str); 2] = [("café", "crème, \"brûlée\""), ("stock", "-5")];

#[tokio::test]
async fn every_encoding_and_line_ending_gives_the_clean_result() {
    let desk = Desk::new().await;
    let json = "{\"key\":\"café\",\"value\":\"crème, \\\"brûlée\\\"\"}\n{\"Key\": \"stock\", \"value\": -5}\n";
    for bytes in [CLEAN, json].into_iter().flat_map(saved_forms) {
        let is_guess = bytes.contains(&0xe9) && !bytes.contains(&0);
        let notes = desk.assert_gives(&bytes, "", &ROWS).await;
        assert!(
            notes.contains("Windows-1252") == is_guess && notes.is_empty() != is_guess,
            "{notes}"
        );
    }
}

#[tokio::test]
async fn every_layout_gives_the_clean_result() {
    let desk = Desk::new().await;
    let dessert = "\"crème, \"\"brûlée\"\"\"";
    for (text, flags, note) in [
        (format!("key;value\ncafé;{dessert}\nstock;-5\n"), "", ""),
        (format!("key\tvalue\ncafé\t{dessert}\nstock\t-5\n"), "", ""),
        (format!("KEY,\"Value\"\n\"café\",{dessert}\nstock,-5\n"), "", ""),
        (
            format!(" Key , Value \ncafé, {dessert} \nstock , -5\n"),
            "",
            "line 2 has spaces|line 3 has spaces",
        ),
        (format!("key,value,,\n,,,\ncafé,{dessert},,\n,\nstock,-5,,\n"), "", ""),
        (
            format!("Stock, as of \"today\n\nkey,value\ncafé,{dessert}\nstock,-5\n"),
            "",
            "the header is on line 3",
        ),
        (format!("sep=;\nkey;value\ncafé;{dessert}\nstock;-5\n"), "", "the header is on line 2"),
        (
            format!("Count,Note,SKU\n{dessert},,café\n-5,low,stock\n"),
            "--key-column sku --value-column COUNT",
            "",
        ),
        (format!("café,{dessert}\nstock,-5\n"), "--no-header", ""),
        (
            format!("{dessert}:café\n-5:stock\n"),
            "--no-header --delimiter : --key-column 2 --value-column 1",
            "",
        ),
        (format!("key,value\nstock,1\ncafé,{dessert}\nstock,-5\n"), "", "line 4 repeats the key"),
    ] {
        let notes = desk.assert_gives(text.as_bytes(), flags, &ROWS).await;
        assert!(
            note.split('|').any(|note| notes.contains(note)) && notes.is_empty() == note.is_empty(),
            "{notes}"
        );
    }
    let padded = b"key,value\na, 1\n";
    assert!(desk.assert_gives(padded, "", &[("a", " 1")]).await.contains("--spaces trim"));
    desk.assert_gives(padded, "--spaces trim --prefix p/", &[("p/a", "1")]).await;
    desk.assert_gives(padded, "--check", &[]).await;
}

#[tokio::test]
async fn an_uncertain_code_page_is_refused_until_it_is_named() {
    let (desk, apples) = (Desk::new().await, "свежие яблоки и груши");
    let text = format!("key,value\na,{apples}\n");
    let bytes = encoding_rs::WINDOWS_1251.encode(&text).0;
    let (code, _, errors) = desk.import(&bytes, "").await;
    assert!(
        code == 2 && errors.contains("line 2") && errors.contains("may be windows-1251"),
        "{errors}"
    );
    desk.assert_gives(&bytes, "--encoding windows-1251", &[("a", apples)]).await;
    desk.assert_gives(b"key,value\na,caf\x8e\n", "--encoding macintosh", &[("a", "café")]).await;
}

#[tokio::test]
async fn a_fault_anywhere_is_named_by_its_line_and_nothing_is_written() {
    let desk = Desk::new().await;
    desk.client
        .set_rule(Rule { prefix: "n".into(), min: Some(0), ..Rule::default() })
        .await
        .unwrap();
    let many = |row: fn(u32) -> String| (0..4500).map(row).collect::<String>();
    let csv = format!("key,value\n\"two\nlines\",1\n{}", many(|key| format!("k{key},1\n")));
    let json = many(|key| format!("{{\"key\":\"k{key}\",\"value\":\"1\"}}\n"));
    for (text, cause) in [
        (format!("{csv}a,1,5\n"), "line 4504: it has 3 cells instead of 2"),
        (format!("{csv}a;1\n"), "line 4504: it has only 1 cell"),
        (format!("{csv},1\n"), "line 4504: the key is empty"),
        (format!("{csv}a,\"open\nb,2\n"), "line 4504: a quote is not closed"),
        (format!("{csv}a,\"5\" nails\"\n"), "line 4504: text follows a closing quote"),
        (format!("{csv}Key,Value\n"), "line 4504: it repeats the header"),
        (format!("{csv}n,-1\nz,1\n"), "line 4504: cannot write key \"n\": -1 is below the minimum"),
        (
            format!("{csv}{},1\n", "k".repeat(20_000)),
            "line 4504: a key of 20000 bytes is over the limit",
        ),
        (format!("{json}{{\"key\":\"a\",\"val"), "line 4501: it is not one JSON object"),
        (format!("{json}{{\"key\":\"a\"}}"), "line 4501: it has no field \"value\""),
        (format!("{json}{{\"key\":\"a\",\"value\":null}}"), "line 4501: its value is null"),
        (
            format!("{json}{{\"key\":\"a\",\"value_base64\":\"!\"}}"),
            "line 4501: its value_base64 is not Base64",
        ),
        ("sku,count\x1b\na,1\n".into(), "line 1 is \"sku,count\\x1b\". Name the columns"),
        ("key,value,Value\na,1,2\n".into(), "line 1: the header has a column twice"),
        ("key,value,note\nlamp,1,50,\n".into(), "line 2: it has 4 cells instead of 3"),
        ("key,value\na,1\n\u{feff}key,value\n".into(), "line 3: it repeats the header"),
        ("\"key\",\"value\"\n\"a\",\"1\"\n".repeat(2), "line 3: it repeats the header"),
        ("PK\x03\x04".into(), "save the sheet as CSV"),
    ] {
        let (code, out, errors) = desk.import(text.as_bytes(), "").await;
        assert!(code == 2 && out.is_empty() && errors.contains(cause), "{cause}: {errors}");
        assert_eq!(desk.client.status().await.unwrap().keys, 0);
    }
}

#[tokio::test]
async fn json_lines_round_trips_any_bytes_also_through_a_pipe() {
    let desk = Desk::new().await;
    let mut rows: Vec<(Vec<u8>, Vec<u8>)> =
        (0..=255).map(|byte| (vec![byte], vec![byte, b'"', byte])).collect();
    rows.extend(
        [("'=1", ""), ("\u{feff}", "\u{202e}\u{9b}"), ("n", "007")]
            .map(|(k, v)| (format!("{k}!").into(), v.into())),
    );
    rows.sort();
    for (key, value) in &rows {
        desk.client.put(key, value).await.unwrap();
    }
    let (code, _, errors) = desk.run("export @/out.csv").await;
    assert!(code == 2 && errors.contains("export JSON Lines instead"), "{errors}");
    assert_eq!(desk.folder.path().read_dir().unwrap().count(), 0);

    let (_, exported, _) = desk.run("export").await;
    assert!(!exported.contains(['\x1b', '\u{9b}', '\u{202e}']));
    desk.take().await;
    let imported = run_with_input(
        &desk.server.address().to_string(),
        &["import", "-", "--json"],
        exported.as_bytes(),
    )
    .await;
    assert_eq!(imported.1, "{\"imported\":true,\"notes\":[],\"rows\":259}\n");
    assert_eq!(desk.take().await, rows);
}

#[tokio::test]
async fn csv_defuses_formulas_and_import_undoes_that() {
    let desk = Desk::new().await;
    let rows = [
        (" a", "@SUM(A1)"),
        ("'=x", "-5"),
        ("+1", "-5+A1"),
        ("b;=c", "two\r\nlines"),
        ("key", "value"),
    ];
    for name in ["out.csv", "out.tsv"] {
        for (key, value) in rows {
            desk.client.put(key, value).await.unwrap();
        }
        assert_eq!(desk.run(&format!("export @/{name}")).await.1, "exported 5 keys\n");
        assert!(desk.run(&format!("export @/{name}")).await.2.contains("--overwrite"));
        desk.take().await;
        assert_eq!(
            desk.assert_gives(&std::fs::read(desk.folder.path().join(name)).unwrap(), "", &rows)
                .await,
            ""
        );
    }
    assert_eq!(
        std::fs::read_to_string(desk.folder.path().join("out.csv")).unwrap(),
        "key,value\n\" a\",'@SUM(A1)\n''=x,-5\n'+1,'-5+A1\n\"b;'=c\",\"two\r\nlines\"\n\"key\",value\n"
    );
}

#[tokio::test]
async fn an_export_of_a_busy_store_is_one_state_under_every_protocol() {
    for protocol in sennitdb_engine::protocols() {
        let (server, client) = crate::support::start_protocol(protocol.name).await;
        for key in ["m1", "m2", "m3"] {
            client.put(key, "v".repeat(2 << 20)).await.unwrap();
        }
        let transfer = async || {
            let add = client.transact::<_, Error>(async |txn| {
                ["a", "z"].into_iter().for_each(|key| txn.add(key, 1));
                Ok(())
            });
            add.await.unwrap();
        };
        transfer().await;
        let busy = async {
            for _ in 0..200_000 {
                transfer().await;
            }
        };
        let address = server.address().to_string();
        let export = run(&address, &["export", "--format", "csv"]);
        let (code, out, errors) =
            tokio::select! { done = export => done, () = busy => panic!("no export") };
        assert_eq!((code, &*errors), (0, ""), "{}", protocol.name);
        let value = |key: &str| out.lines().find_map(|line| line.strip_prefix(key)).unwrap();
        assert_eq!((out.lines().count(), value("a,")), (6, value("z,")), "{}", protocol.name);
    }
}

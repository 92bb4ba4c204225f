//! How workloads store rows: a counter as a decimal number, which `add` understands, and any other
//! row as 64-bit fields followed by filler up to the row's size in its specification.

use bytes::Bytes;

use crate::bench::connection::{
    Access, Connection, Fault, Row, Span, decode_number, malformed, successor,
};

const AUDITED_AT_ONCE: usize = 1_000;

pub(super) fn encode_fields<const N: usize>(fields: [i64; N], size: usize) -> Bytes {
    let mut row = Vec::with_capacity(size.max(8 * N));
    row.extend(fields.iter().flat_map(|field| field.to_le_bytes()));
    row.resize(size.max(8 * N), b'x');
    row.into()
}

pub(super) fn decode_fields<const N: usize>(value: Option<&Bytes>) -> Result<[i64; N], Fault> {
    let (words, _) = value.ok_or_else(malformed)?.as_chunks();
    Ok(words.first_chunk::<N>().ok_or_else(malformed)?.map(i64::from_le_bytes))
}

/// Reads keys that all hold numbers, in one round trip.
pub(super) async fn read_numbers<const N: usize>(
    txn: &mut dyn Connection,
    keys: [Bytes; N],
) -> Result<[i64; N], Fault> {
    let values = txn.read(&keys).await?;
    let mut numbers = [0; N];
    for (index, number) in numbers.iter_mut().enumerate() {
        *number = decode_number(values.get(index).and_then(Option::as_ref))?;
    }
    Ok(numbers)
}

/// For an audit: hands `visit` the value of each item's key. Nothing else may be running.
pub(super) async fn read_each<T>(
    txn: &mut dyn Connection,
    items: impl Iterator<Item = T>,
    key: impl Fn(&T) -> Bytes,
    mut visit: impl FnMut(T, Option<&Bytes>) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let mut items = items.peekable();
    while items.peek().is_some() {
        let batch: Vec<T> = items.by_ref().take(AUDITED_AT_ONCE).collect();
        txn.start(Access::ReadOnly);
        let values = txn.read(&Vec::from_iter(batch.iter().map(&key))).await?;
        txn.commit().await?;
        batch.into_iter().zip(values).try_for_each(|(item, value)| visit(item, value.as_ref()))?;
    }
    Ok(())
}

/// For an audit: all rows under `prefix`. Nothing else may be running.
pub(super) async fn scan_all(txn: &mut dyn Connection, prefix: Bytes) -> Result<Vec<Row>, Fault> {
    const PAGE_ROWS: u32 = 20_000;
    let (mut span, mut rows) = (under(prefix, PAGE_ROWS), Vec::new());
    loop {
        txn.start(Access::ReadOnly);
        let page = txn.scan(span.clone()).await?;
        txn.commit().await?;
        let next = page.get(PAGE_ROWS as usize - 1).map(|(key, _)| successor(key));
        rows.extend(page);
        let Some(next) = next else { return Ok(rows) };
        span.start = next;
    }
}

/// The first `limit` keys that start with `prefix`.
pub(super) fn under(prefix: Bytes, limit: u32) -> Span {
    Span { end: sennitdb_client::prefix_end(&prefix).into(), start: prefix, limit, reverse: false }
}

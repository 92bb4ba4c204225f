//! The time that a client allows for its call.

use std::time::Duration;

use http::HeaderMap;

/// The `grpc-timeout` header: up to eight digits and a unit. A malformed one sets no deadline.
pub(super) fn allowed_time(headers: &HeaderMap) -> Option<Duration> {
    let (unit, digits) = headers.get("grpc-timeout")?.as_bytes().split_last()?;
    let count: u32 = str::from_utf8(digits).ok().filter(|text| text.len() <= 8)?.parse().ok()?;
    let unit = match unit {
        b'H' => Duration::from_hours(1),
        b'M' => Duration::from_mins(1),
        b'S' => Duration::from_secs(1),
        b'm' => Duration::from_millis(1),
        b'u' => Duration::from_micros(1),
        b'n' => Duration::from_nanos(1),
        _ => return None,
    };
    Some(unit * count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unit_is_read_and_nothing_else() {
        let read = |text: &str| {
            let header = (http::HeaderName::from_static("grpc-timeout"), text.parse().unwrap());
            allowed_time(&HeaderMap::from_iter([header]))
        };
        for text in ["1H", "60M", "3600S", "3600000m"] {
            assert_eq!(read(text), Some(Duration::from_hours(1)));
        }
        assert_eq!([read("2u"), read("2000n")], [Some(Duration::from_micros(2)); 2]);
        assert_eq!(read("99999999H"), Some(Duration::from_hours(99_999_999)));
        for text in ["", "S", "1", "1s", "-1S", "123456789n"] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}

//! Keeping plain writes away from the keys of graphs. Anyone who may read them can.

use sennitdb_engine::{Blob, Error, ErrorKind, Mutation, Request};
use sennitdb_graph::{RESERVED, RESERVED_END};

/// A write that names such a key is rejected. A range that only includes them is cut around them, so
/// that "delete everything" still works.
pub(crate) fn protect(request: &mut Request) {
    if let Request::Write(mutations) | Request::WriteOnce { mutations, .. } = request
        && mutations.iter().any(changes_graphs)
        && let Err(error) = spare_graphs(mutations)
    {
        *request = Request::Reject(error);
    }
}

#[cold]
fn spare_graphs(mutations: &mut Vec<Mutation>) -> Result<(), Error> {
    for mutation in std::mem::take(mutations) {
        let count = mutations.len();
        match mutation {
            _ if !changes_graphs(&mutation) => mutations.push(mutation),
            Mutation::DeleteRange { start, end } => {
                if *start < *RESERVED {
                    mutations.push(Mutation::DeleteRange { start, end: RESERVED.into() });
                }
                if end.is_empty() || *end > *RESERVED_END {
                    mutations.push(Mutation::DeleteRange { start: RESERVED_END.into(), end });
                }
            }
            _ => {}
        }
        if mutations.len() == count {
            let why = format!(
                "the keys that start with {:?} hold graphs, and only the Graph service writes them",
                Blob::new(RESERVED)
            );
            return Err(Error::new(ErrorKind::InvalidArgument, why));
        }
    }
    Ok(())
}

fn changes_graphs(mutation: &Mutation) -> bool {
    match mutation {
        Mutation::Put { key, .. }
        | Mutation::PutExpiring { key, .. }
        | Mutation::Add { key, .. }
        | Mutation::AddExpiring { key, .. }
        | Mutation::Delete { key } => key.starts_with(RESERVED),
        Mutation::DeleteRange { start, end } => {
            **start < *RESERVED_END && (end.is_empty() || **end > *RESERVED)
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_around_the_graphs_unless_it_has_nothing_else() {
        let range = |start: &[u8], end: &[u8]| Mutation::DeleteRange {
            start: start.into(),
            end: end.into(),
        };
        let protected = |start, end| {
            let mut request = Request::Write(vec![range(start, end)]);
            protect(&mut request);
            if let Request::Write(pieces) = request { Some(pieces) } else { None }
        };
        let (inside, above): (&[u8], &[u8]) = (b"\xffgraph\0v", b"\xff\xff");
        assert_eq!(protected(b"", b""), Some(vec![range(b"", RESERVED), range(RESERVED_END, b"")]));
        assert_eq!(protected(b"a", inside), Some(vec![range(b"a", RESERVED)]));
        assert_eq!(protected(inside, above), Some(vec![range(RESERVED_END, above)]));
        assert_eq!(protected(b"a", RESERVED), Some(vec![range(b"a", RESERVED)]));
        assert_eq!(protected(RESERVED_END, b""), Some(vec![range(RESERVED_END, b"")]));
        assert_eq!(protected(RESERVED, RESERVED_END), None);
    }
}

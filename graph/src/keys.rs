//! Where a graph's rows are. All keys start with [`RESERVED`], and go on like this:
//!
//! | then                                        | holds                                   |
//! | ------------------------------------------- | --------------------------------------- |
//! | `a` graph                                   | the arbiter's hit list                  |
//! | `c` name                                    | the graph's definition                  |
//! | `v` graph, vertex, `i`, label, source       | the pointer of an incoming edge         |
//! | `v` graph, vertex, `o`, label, target       | the pointer of an outgoing edge         |
//! | `v` graph, vertex, `s`, and the same again  | that pointer's stamp, under `delta`     |
//! | `v` graph, vertex, `w`, writer              | the outcome of a write that began there |
//!
//! A graph and a writer are eight bytes each. A vertex and a label end in the bytes 0 and 1, and have a
//! 255 after each 0 of their own. So any bytes can be a name, and vertices keep their order.

use bytes::Bytes;

use crate::edge::{Edge, End};

/// What all keys of all graphs start with. No UTF-8 text does.
pub const RESERVED: &[u8] = b"\xffgraph\0";
/// The first key after them.
pub const RESERVED_END: &[u8] = b"\xffgraph\x01";

const TERMINATOR: [u8; 2] = [0, 1];
const STAMP: u8 = b's';
const OUTCOME: u8 = b'w';

/// The keys of one graph.
#[derive(Clone, Copy)]
pub(crate) struct Keys(pub u64);

/// What a row among the vertices is.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Meaning {
    Pointer(Edge, End),
    Stamp,
    Outcome { vertex: Bytes, writer: u64 },
}

pub(crate) fn definition(name: &str) -> Bytes {
    [RESERVED, b"c", name.as_bytes()].concat().into()
}

/// The first key after all that start with `prefix`, which has a byte below 255.
pub(crate) fn after(prefix: &[u8]) -> Bytes {
    let mut end = prefix.to_vec();
    while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
    end.last_mut().into_iter().for_each(|last| *last += 1);
    end.into()
}

/// The first key after this one.
pub(crate) fn next(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}

fn escaped(name: &[u8]) -> Vec<u8> {
    Vec::from_iter(name.split(|byte| *byte == 0)).join(&[0, 255][..])
}

/// Takes a name, with its terminator, off the front.
fn take_name(rest: &mut &[u8]) -> Option<Bytes> {
    let mut name = Vec::new();
    loop {
        match *rest.split_off_first()? {
            0 if *rest.first()? == TERMINATOR[1] => {
                return rest.split_off_first().map(|_| name.into());
            }
            0 => name.push((*rest.split_off_first()? == 255).then_some(0)?),
            byte => name.push(byte),
        }
    }
}

fn direction(end: End) -> u8 {
    match end {
        End::Source => b'o',
        End::Target => b'i',
    }
}

impl Keys {
    pub(crate) fn hit_list(self) -> Bytes {
        [RESERVED, b"a", &self.0.to_be_bytes()].concat().into()
    }

    /// What the keys of all its vertices start with.
    pub(crate) fn vertices(self) -> Vec<u8> {
        [RESERVED, b"v", &self.0.to_be_bytes()].concat()
    }

    /// It comes after the keys of all earlier vertices, and before those of this one.
    pub(crate) fn before(self, vertex: &[u8]) -> Vec<u8> {
        [self.vertices(), escaped(vertex)].concat()
    }

    fn beside(self, vertex: &[u8], rest: &[&[u8]]) -> Bytes {
        [&self.before(vertex), &TERMINATOR[..], &rest.concat()].concat().into()
    }

    /// What the pointers at one end of a vertex's edges start with, or of those with one label.
    pub(crate) fn pointers(self, vertex: &[u8], end: End, label: Option<&[u8]>) -> Bytes {
        let label = label.map(|label| [escaped(label), TERMINATOR.into()].concat());
        self.beside(vertex, &[&[direction(end)], &label.unwrap_or_default()])
    }

    pub(crate) fn pointer(self, edge: &Edge, end: End) -> Bytes {
        self.of_end(edge, end, &[])
    }

    pub(crate) fn stamp(self, edge: &Edge, end: End) -> Bytes {
        self.of_end(edge, end, &[STAMP])
    }

    fn of_end(self, edge: &Edge, end: End, kind: &[u8]) -> Bytes {
        let (label, other) = (escaped(&edge.label), edge.vertex(end.other()));
        self.beside(edge.vertex(end), &[kind, &[direction(end)], &label, &TERMINATOR, other])
    }

    pub(crate) fn outcome(self, vertex: &[u8], writer: u64) -> Bytes {
        self.beside(vertex, &[&[OUTCOME], &writer.to_be_bytes()])
    }

    pub(crate) fn meaning(self, key: &[u8]) -> Option<Meaning> {
        let mut rest = key.strip_prefix(&*self.vertices())?;
        let (vertex, kind) = (take_name(&mut rest)?, *rest.split_off_first()?);
        let Some(end) = End::BOTH.into_iter().find(|end| direction(*end) == kind) else {
            return match kind {
                STAMP => Some(Meaning::Stamp),
                OUTCOME => Some(Meaning::Outcome {
                    vertex,
                    writer: u64::from_be_bytes(rest.try_into().ok()?),
                }),
                _ => None,
            };
        };
        let (label, other) = (take_name(&mut rest)?, Bytes::copy_from_slice(rest));
        let (source, target) = if end == End::Source { (vertex, other) } else { (other, vertex) };
        Some(Meaning::Pointer(Edge { source, label, target }, end))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn name() -> impl Strategy<Value = Bytes> {
        let byte = prop::sample::select(vec![0, 1, 2, b'i', b'o', 254, 255]);
        prop::collection::vec(byte, 0..5).prop_map(Bytes::from)
    }

    proptest! {
        #[test]
        fn any_names_come_back_and_keep_their_order(
            source in name(), label in name(), target in name(), other in name()
        ) {
            let (keys, edge) = (Keys(u64::MAX), Edge { source, label, target });
            for end in End::BOTH {
                let (key, vertex) = (keys.pointer(&edge, end), edge.vertex(end));
                prop_assert_eq!(keys.meaning(&key), Some(Meaning::Pointer(edge.clone(), end)));
                prop_assert_eq!(keys.meaning(&keys.stamp(&edge, end)), Some(Meaning::Stamp));
                prop_assert_eq!(key < keys.before(&other), *vertex < other);
                prop_assert_eq!(key.starts_with(&keys.pointers(&other, end, None)), *vertex == other);
                let labelled = keys.pointers(vertex, end, Some(&other));
                prop_assert_eq!(key.starts_with(&labelled), edge.label == other);
                prop_assert!(key < after(&keys.vertices()) && *after(&keys.vertices()) < *RESERVED_END);
            }
        }
    }
}

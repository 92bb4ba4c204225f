//! Reading the journal at a start, to rebuild its index. It changes no file.

use super::{FORMAT, Index, Place, SegmentInfo, decode, name, parse_name};
use crate::api::Error;
use crate::log::Disk;
use crate::log::frame::FrameReader;
use crate::replica::stored::{Frame, State};

#[derive(Default)]
pub(crate) struct Replayed {
    pub index: Index,
    /// `None` if there is no segment.
    pub state: Option<State>,
    /// The number of the last frame.
    pub flushes: u64,
    /// The last segment, read to its last whole frame.
    pub tail: Option<FrameReader>,
    /// Segments before a gap, which were deleted and have come back after a loss of power.
    pub needless: Vec<String>,
}

pub(crate) fn replay(disk: &dyn Disk, names: &[String]) -> Result<Replayed, Error> {
    let mut bases = Vec::from_iter(names.iter().filter_map(|name| parse_name(name)));
    bases.sort_unstable();
    let mut replayed = Replayed::default();
    for base in bases {
        if base != replayed.flushes {
            // If the checkpoint does not reach what follows, the folder is refused for that.
            let before = std::mem::take(&mut replayed.index).segments;
            replayed.needless.extend(before.iter().map(|segment| name(segment.base)));
        }
        let mut reader = FrameReader::open(disk, &name(base), FORMAT)?;
        replayed.read_segment(&mut reader, base)?;
        replayed.tail = Some(reader);
    }
    if let (Some(tail), Some(state)) = (&replayed.tail, &mut replayed.state) {
        if tail.has_later_frame()? {
            return Err(tail.damaged("acknowledged entries are followed by later writes"));
        }
        state.has_doubt |= tail.has_torn_tail()?;
    }
    Ok(replayed)
}

impl Replayed {
    fn read_segment(&mut self, reader: &mut FrameReader, base: u64) -> Result<(), Error> {
        // The first frame only repeats what is known, and has the number of the one before it.
        let mut expected = base;
        while let Some(number) = reader.next()? {
            let Frame { state, follows, entries } = decode(reader)?;
            let place = Place { segment: base, offset: reader.last_start, end: reader.offset };
            if number.0 != expected || reader.base.0 != base {
                return Err(reader.damaged("its frames do not match its name"));
            }
            let index = &mut self.index;
            if let Some(follows) = follows.filter(|it| *it != index.last()) {
                index.restart_at(follows);
            }
            if expected == base {
                let follows = follows.ok_or_else(|| reader.malformed())?.index;
                index.segments.push_back(SegmentInfo { base, follows, bytes: 0 });
            }
            for mut entry in entries {
                if entry.index <= index.start.index {
                    // It replaces one of a deleted segment, so the checkpoint has got past it.
                    index.restart_at(entry.position());
                } else if entry.index - 1 <= index.last().index {
                    index.append(&mut entry);
                    index.note_written(&entry, place);
                } else {
                    return Err(reader.malformed());
                }
            }
            index.segments.back_mut().into_iter().for_each(|segment| segment.bytes = place.end);
            (self.state, self.flushes) = (Some(state), expected);
            expected = expected.checked_add(1).ok_or_else(|| reader.malformed())?;
        }
        if expected == base {
            return Err(reader.damaged("its first frame is missing or fails its checksum"));
        }
        Ok(())
    }
}

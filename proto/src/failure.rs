//! One failure in its two forms: a message on a `Session`, and the status of a unary call.

use prost::Message;
use prost_types::Any;
use tonic::{Code, Status};
use tonic_types::pb;

use crate::v1::Failure;

const CONFLICT_TYPE_URL: &str = "type.googleapis.com/sennitdb.v1.Conflict";
const REFUSAL_TYPE_URL: &str = "type.googleapis.com/sennitdb.v1.Refusal";

/// Stock clients drop a reply whose trailers exceed 8 KiB, and would lose the code with it.
const STATUS_KEY_BYTES: usize = 1024;

impl From<Failure> for Status {
    fn from(Failure { code, message, conflict, refusal }: Failure) -> Self {
        let conflict = conflict.map(|mut conflict| {
            conflict.key_truncated |= conflict.key.len() > STATUS_KEY_BYTES;
            conflict.key.truncate(STATUS_KEY_BYTES);
            Any { type_url: CONFLICT_TYPE_URL.into(), value: conflict.encode_to_vec() }
        });
        let refusal = refusal.map(|mut refusal| {
            refusal.key_truncated |= refusal.key.len() > STATUS_KEY_BYTES;
            refusal.key.truncate(STATUS_KEY_BYTES);
            Any { type_url: REFUSAL_TYPE_URL.into(), value: refusal.encode_to_vec() }
        });
        let details: Vec<Any> = conflict.into_iter().chain(refusal).collect();
        if details.is_empty() {
            return Self::new(code.into(), message);
        }
        let details = pb::Status { code, message: message.clone(), details };
        Self::with_details(Code::from(code), message, details.encode_to_vec().into())
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let details = pb::Status::decode(status.details()).unwrap_or_default().details;
        Self {
            code: status.code().into(),
            message: status.message().into(),
            conflict: unpack(&details, CONFLICT_TYPE_URL),
            refusal: unpack(&details, REFUSAL_TYPE_URL),
        }
    }
}

fn unpack<M: Message + Default>(details: &[Any], type_url: &str) -> Option<M> {
    M::decode(&*details.iter().find(|detail| detail.type_url == type_url)?.value).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::v1::Conflict;

    #[test]
    fn a_conflict_survives_a_status_with_its_key_cut_to_fit() {
        let through_status = |key_bytes: usize| {
            let key = vec![b'k'; key_bytes].into();
            let conflict = Some(Conflict { rule: "deadlock".into(), key, ..Conflict::default() });
            let failure = Failure {
                code: Code::Aborted.into(),
                message: "why".into(),
                conflict,
                refusal: None,
            };
            let conflict = Failure::from(Status::from(failure)).conflict.unwrap();
            (conflict.rule, conflict.key.len(), conflict.key_truncated)
        };
        assert_eq!(through_status(1024), ("deadlock".into(), 1024, false));
        assert_eq!(through_status(16384), ("deadlock".into(), 1024, true));
    }
}

//! The token file. No message from here quotes it, since any word of it may be a secret.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use subtle::{ConditionallySelectable, ConstantTimeEq};
use tokio::sync::watch;
use toml::{Table, Value};

use super::grant::{Grant, Role};

const SHORTEST_SECRET: usize = 16;
const FIELDS: [&str; 3] = ["secret", "role", "prefixes"];
const ROLES: [(&str, Role); 3] =
    [("read", Role::Read), ("write", Role::Write), ("admin", Role::Admin)];
const LAYOUT: &str = "each token is a [[token]] table with a secret and a role";

pub(super) struct Tokens(Vec<Token>);

pub(super) struct Token {
    /// The SHA-256 of its secret.
    digest: [u8; 32],
    pub grant: Arc<Grant>,
    /// A hash of its secret and its grant.
    pub credential: [u8; 32],
    /// Dropping it ends the calls that the token has open.
    pub in_force: watch::Sender<()>,
}

impl Tokens {
    pub(super) fn read(path: &Path) -> Result<Self, String> {
        let in_file = |why: String| format!("cannot use the token file {path:?}: {why}");
        let bytes = std::fs::read(path).map_err(|cause| in_file(cause.to_string()))?;
        let (text, note) = sennitdb_text::decode_commented(&bytes)
            .map_err(|why| in_file(format!("{why}; save it as UTF-8")))?;
        note.inspect(|note| tracing::warn!("in the token file {path:?}, {note}"));
        if path.metadata().is_ok_and(|file| file.permissions().mode() & 0o006 != 0) {
            tracing::warn!("every user of this machine has access to the token file {path:?}");
        }
        Self::parse(&text).map_err(in_file)
    }

    fn parse(text: &str) -> Result<Self, String> {
        let mut file: Table = text.parse().map_err(|error: toml::de::Error| {
            let line = sennitdb_text::line_at(text, error.span().unwrap_or_default().start);
            let why = match text.lines().nth(line - 1).unwrap_or_default() {
                line if line.contains('\r') => "save the file with LF or CRLF line endings",
                line if !line.is_ascii() => "look for curly quotes or a no-break space in it",
                _ => LAYOUT,
            };
            format!("line {line} is not valid TOML; {why}")
        })?;
        let entries = match file.remove("token") {
            _ if !file.is_empty() => {
                return Err(format!("it has something other than tokens; {LAYOUT}"));
            }
            Some(Value::Array(entries)) if !entries.is_empty() => entries,
            _ => return Err(format!("it has no tokens; {LAYOUT}")),
        };
        let mut tokens = Vec::<Token>::new();
        for (entry, number) in entries.iter().zip(1..) {
            let (digest, grant) = token(entry).map_err(|why| format!("token {number} {why}"))?;
            if let Some(same) = tokens.iter().position(|known| known.digest == digest) {
                return Err(format!("tokens {} and {number} have the same secret", same + 1));
            }
            let hasher = Sha256::new().chain_update(digest).chain_update([grant.role as u8]);
            let credential = hasher.chain_update(&grant.namespace).finalize().into();
            let (grant, in_force) = (Arc::new(grant), watch::Sender::new(()));
            tokens.push(Token { digest, grant, credential, in_force });
        }
        Ok(Self(tokens))
    }

    /// A token with the same secret and grant as before keeps its calls and its transactions.
    pub(super) fn replace(&mut self, Self(mut new): Self) {
        for old in self.0.drain(..) {
            let is_same =
                |token: &&mut Token| token.digest == old.digest && token.grant == old.grant;
            if let Some(same) = new.iter_mut().find(is_same) {
                *same = old;
            }
        }
        self.0 = new;
    }

    pub(super) fn are_several(&self) -> bool {
        self.0.len() > 1
    }

    /// Every digest is compared in full, whichever matches.
    pub(super) fn find(&self, secret: &str) -> Option<&Token> {
        let (digest, mut found) = (Sha256::digest(secret), u64::MAX);
        for (known, index) in self.0.iter().zip(0..) {
            found.conditional_assign(&index, known.digest[..].ct_eq(&digest[..]));
        }
        self.0.get(usize::try_from(found).ok()?)
    }
}

fn token(entry: &Value) -> Result<([u8; 32], Grant), String> {
    let entry = entry.as_table().ok_or("is not a table")?;
    // A misspelt `prefixes` would otherwise open every key.
    if let Some(unknown) = entry.keys().find(|field| !FIELDS.contains(&field.as_str())) {
        let nearest = sennitdb_text::nearest(unknown, FIELDS).unwrap_or_default();
        return Err(format!("has an unknown field; the nearest is {nearest:?}"));
    }
    let text = |field| entry.get(field).and_then(Value::as_str).map(str::trim);
    let secret = text("secret").ok_or("needs a secret, in quotes")?;
    if secret.len() < SHORTEST_SECRET || !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(format!(
            "needs a secret of at least {SHORTEST_SECRET} ASCII characters without spaces"
        ));
    }
    let role = text("role")
        .and_then(|role| ROLES.iter().find(|(name, _)| role.eq_ignore_ascii_case(name)));
    let &(_, role) = role.ok_or("needs the role \"read\", \"write\" or \"admin\"")?;
    let prefixes = match entry.get("prefixes") {
        None => Vec::new(),
        Some(_) if role == Role::Admin => {
            return Err("is an admin's, which cannot have prefixes".into());
        }
        Some(list) => prefixes(list).ok_or(
            "needs prefixes such as [\"shop/\"], none of them empty; leave them out for all keys",
        )?,
    };
    Ok((Sha256::digest(secret).into(), Grant::new(role, prefixes)))
}

fn prefixes(list: &Value) -> Option<Vec<Vec<u8>>> {
    let prefix = |value: &Value| value.as_str().filter(|text| !text.is_empty()).map(Vec::from);
    list.as_array().filter(|list| !list.is_empty())?.iter().map(prefix).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECRET: &str = "0123456789abcdef";

    #[test]
    fn only_the_exact_secret_is_found() {
        let file = format!(
            "[[token]]\nsecret='{SECRET}x'\nrole='read'\n[[token]]\nsecret='{SECRET}'\nrole='Admin'"
        );
        let tokens = Tokens::parse(&file).unwrap();
        let role = |secret: &str| tokens.find(secret).map(|token| token.grant.role);
        assert_eq!([SECRET, &SECRET[..15], ""].map(role), [Some(Role::Admin), None, None]);
    }

    #[test]
    fn a_fault_is_named_without_quoting_the_file() {
        let good = format!("[[token]]\nsecret = '{SECRET}'\nrole = 'read'\n");
        for (file, cause) in [
            (String::new(), "it has no tokens"),
            (format!("\n{SECRET} admin"), "line 2 is not valid TOML"),
            (good.replace('\n', "\r"), "line 1 is not valid TOML; save the file with LF"),
            (good.replace("role ", "role\u{a0}"), "line 3 is not valid TOML; look for curly"),
            (format!("{SECRET} = 'admin'"), "something other than tokens"),
            (format!("{good}{SECRET} = 1"), "token 1 has an unknown field"),
            (format!("{good}prefix = ['a']"), "the nearest is \"prefixes\""),
            (format!("{good}prefixes = []"), "none of them empty"),
            (format!("{good}prefixes = ['a', '']"), "none of them empty"),
            (format!("{good}prefixes = ['a']").replace("read", "admin"), "cannot have prefixes"),
            (good.replace("read", SECRET), "needs the role"),
            (good.replace("abcdef", ""), "at least 16"),
            (good.repeat(2), "tokens 1 and 2 have the same secret"),
        ] {
            let error = Tokens::parse(&file).err().unwrap();
            assert!(error.contains(cause) && !error.contains(&SECRET[..8]), "{error}");
        }
    }
}

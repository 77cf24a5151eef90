//! Who may do what. A node with no tokens lets anyone do anything; with any, every route that shows or
//! changes data needs one.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Request, StatusCode, header};
use base64::Engine;
use subtle::ConstantTimeEq;

use super::Api;
use super::error::{ApiError, Result};
use crate::station::Command;
use crate::station::{KeyHash, Profile};
use crate::weather::{Protocol, Remarks, StationId};

/// 120 bits, in letters that are not mistaken for each other when typed into a console.
const KEY_LETTERS: &[u8; 32] = b"abcdefghijkmnpqrstuvwxyz23456789";
const KEY_LENGTH: usize = 24;

/// Each role includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Read,
    Write,
    Admin,
}

/// Kept as hashes, which also makes comparing them take the same time whatever their lengths.
#[derive(Clone, Default)]
pub struct Tokens(Vec<(KeyHash, Role)>);

impl Tokens {
    pub fn add(&mut self, token: &str, role: Role) {
        self.0.push((hash(token.as_bytes()), role));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

pub fn new_key() -> String {
    let letter = |random: u8| char::from(KEY_LETTERS[usize::from(random) % KEY_LETTERS.len()]);
    rand::random::<[u8; KEY_LENGTH]>().map(letter).iter().collect()
}

/// No salt or stretching: an upload key is long and random, so it cannot be guessed from its hash.
pub fn hash(secret: &[u8]) -> KeyHash {
    ring::digest::digest(&ring::digest::SHA256, secret).as_ref().try_into().expect("SHA-256 has 32 bytes")
}

/// What a request has shown.
pub enum Caller {
    Holder(Role),
    /// A secret that is written like an upload key. Only its own station can tell whether it is one.
    Key(KeyHash),
    /// A secret that is neither a token nor a key.
    Stranger,
    Nobody,
}

impl Caller {
    /// `password` is for the protocols that carry theirs outside the `Authorization` header.
    pub fn identify(api: &Api, headers: &HeaderMap, password: Option<&str>) -> Self {
        let tokens = &api.settings.tokens;
        if tokens.is_empty() {
            return Self::Holder(Role::Admin);
        }
        let Some(secret) = password.map(Vec::from).or_else(|| authorization(headers)) else { return Self::Nobody };
        let given = hash(&secret);
        let roles = tokens.0.iter().filter(|(token, _)| token.ct_eq(&given).into()).map(|(_, role)| *role);
        let is_key = secret.len() == KEY_LENGTH && secret.iter().all(|letter| KEY_LETTERS.contains(letter));
        roles.max().map_or(if is_key { Self::Key(given) } else { Self::Stranger }, Self::Holder)
    }

    pub fn require(&self, needed: Role) -> Result<()> {
        let (status, cause) = match self {
            Self::Holder(role) if *role >= needed => return Ok(()),
            Self::Holder(_) => (StatusCode::FORBIDDEN, "this token may not do that"),
            Self::Key(_) | Self::Stranger => (StatusCode::UNAUTHORIZED, "the token is wrong"),
            Self::Nobody => (StatusCode::UNAUTHORIZED, "a token is needed"),
        };
        let name = format!("{needed:?}").to_lowercase();
        Err(ApiError::new(status, format!("{cause}: send 'Authorization: Bearer TOKEN' with the {name} token")))
    }

    /// Passes a write token, and any key: [`Self::may_write`] tries that once the station is known.
    pub fn may_upload(&self) -> Result<()> {
        if let Self::Key(_) = self { Ok(()) } else { self.require(Role::Write) }
    }

    /// Passes a write token, or this station's own key. A refusal shows on the station's page.
    pub async fn may_write(&self, api: &Api, station: &StationId, protocol: Protocol) -> Result<()> {
        let refusal = match (self, self.require(Role::Write)) {
            (_, Ok(())) => return Ok(()),
            (Self::Key(given), _) if api.has_key(station, given).await? => return Ok(()),
            (Self::Key(_) | Self::Stranger, _) => {
                let error = format!("that is neither a token nor the upload key of station {station}: check it");
                ApiError::new(StatusCode::UNAUTHORIZED, error)
            }
            (_, Err(refusal)) => refusal,
        };
        let remarks = Remarks::refusal("the upload key was wrong or missing");
        api.region.station(station.clone()).tell(Command::NoteRefusal { protocol, remarks });
        Err(refusal)
    }
}

impl Api {
    /// None if there is no such station.
    pub(super) async fn profile(&self, station: &StationId) -> Result<Option<Box<Profile>>> {
        Ok(self.region.station(station.clone()).ask(Command::Describe).await?)
    }

    async fn has_key(&self, station: &StationId, given: &KeyHash) -> Result<bool> {
        let key = self.profile(station).await?.and_then(|profile| profile.key);
        Ok(key.is_some_and(|key| key.ct_eq(given).into()))
    }
}

/// `Bearer` and `Token` carry the secret itself, and `Basic` has it as the password. InfluxDB's clients
/// may also send `Token user:password`, so a token with a colon in it cannot go as `Token`.
fn authorization(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, value) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let credentials = match scheme.to_ascii_lowercase().as_str() {
        "bearer" => return Some(value.trim().into()),
        "token" => value.trim().into(),
        "basic" => base64::prelude::BASE64_STANDARD.decode(value.trim()).ok()?,
        _ => return None,
    };
    credentials.splitn(2, |byte| *byte == b':').last().map(Vec::from)
}

/// A browser's `EventSource` cannot send headers, so the streams also take `?access_token=`, as in RFC 6750.
/// This moves it to the `Authorization` header, where the handlers look.
pub fn take_token_from_url<B>(request: &mut Request<B>) {
    let uri = request.uri();
    let Some(query) = uri.query().filter(|_| matches!(uri.path(), "/v1/live" | "/v1/events")) else { return };
    let Some(token) = query.split('&').find_map(|pair| pair.strip_prefix("access_token=")) else { return };
    // A token has no spaces, so a `+` stands for itself.
    let token = percent_encoding::percent_decode_str(token).decode_utf8_lossy();
    let others: Vec<_> = query.split('&').filter(|pair| !pair.starts_with("access_token=")).collect();
    let without_token = format!("{}?{}", uri.path(), others.join("&")).parse();
    if let (Ok(value), Ok(uri)) = (HeaderValue::try_from(format!("Bearer {token}")), without_token) {
        request.headers_mut().insert(header::AUTHORIZATION, value);
        *request.uri_mut() = uri;
    }
}

impl FromRequestParts<Arc<Api>> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        Ok(Self::identify(api, &parts.headers, None))
    }
}

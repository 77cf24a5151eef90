//! Who may do what. A node with no tokens lets anyone do anything; with any, every route that shows or
//! changes data needs one.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use base64::Engine;
use subtle::ConstantTimeEq;

use super::Api;
use super::error::{ApiError, Result};
use crate::sharding::Command;
use crate::store::format::{KeyHash, Profile};
use crate::weather::{Protocol, Remarks, StationId};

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

/// No salt or stretching: an upload key is long and random, so it cannot be guessed from its hash.
pub fn hash(secret: &[u8]) -> KeyHash {
    ring::digest::digest(&ring::digest::SHA256, secret).as_ref().try_into().expect("SHA-256 has 32 bytes")
}

/// What a request has shown.
pub enum Caller {
    Holder(Role),
    /// A secret that is no token. It may be a station's upload key.
    Key(KeyHash),
    Nobody,
}

impl Caller {
    /// `password` is for the protocols that carry theirs outside the `Authorization` header.
    pub fn identify(api: &Api, headers: &HeaderMap, password: Option<&str>) -> Self {
        Self::with_secret(api, password.map(|password| hash(password.as_bytes())).or_else(|| authorization(headers)))
    }

    pub fn with_secret(api: &Api, secret: Option<KeyHash>) -> Self {
        let tokens = &api.settings.tokens;
        if tokens.is_empty() {
            return Self::Holder(Role::Admin);
        }
        let Some(secret) = secret else { return Self::Nobody };
        let roles = tokens.0.iter().filter(|(token, _)| token.ct_eq(&secret).into()).map(|(_, role)| *role);
        roles.max().map_or(Self::Key(secret), Self::Holder)
    }

    pub fn require(&self, needed: Role) -> Result<()> {
        let (status, cause) = match self {
            Self::Holder(role) if *role >= needed => return Ok(()),
            Self::Holder(_) => (StatusCode::FORBIDDEN, "this token may not do that"),
            Self::Key(_) => (StatusCode::UNAUTHORIZED, "the token is wrong"),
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
        let refusal = match self {
            Self::Key(given) => {
                let profile: Option<Box<Profile>> = api.region.station(station.clone()).ask(Command::Describe).await?;
                if profile.and_then(|profile| profile.key).is_some_and(|key| key.ct_eq(given).into()) {
                    return Ok(());
                }
                let error = format!("that is neither a token nor the upload key of station {station}: check it");
                ApiError::new(StatusCode::UNAUTHORIZED, error)
            }
            _ => match self.require(Role::Write) {
                Ok(()) => return Ok(()),
                Err(refusal) => refusal,
            },
        };
        let remarks = Remarks::refusal("the upload key was wrong or missing");
        api.region.station(station.clone()).tell(Command::NoteRefusal { protocol, remarks });
        Err(refusal)
    }
}

/// `Bearer` and `Token` carry the secret itself, and `Basic` has it as the password. InfluxDB's clients
/// may also send `Token user:password`, so a token with a colon in it cannot go as `Token`.
fn authorization(headers: &HeaderMap) -> Option<KeyHash> {
    let (scheme, value) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let credentials = match scheme.to_ascii_lowercase().as_str() {
        "bearer" => return Some(hash(value.trim().as_bytes())),
        "token" => value.trim().into(),
        "basic" => base64::prelude::BASE64_STANDARD.decode(value.trim()).ok()?,
        _ => return None,
    };
    credentials.splitn(2, |byte| *byte == b':').last().map(hash)
}

impl FromRequestParts<Arc<Api>> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        Ok(Self::identify(api, &parts.headers, None))
    }
}

//! Query parameters, and the station in a path.

use std::borrow::Cow;
use std::str::FromStr;

use axum::extract::{FromRequestParts, Path};
use axum::http::Uri;
use axum::http::request::Parts;
use utoipa::IntoParams;

use super::error::{ApiError, Result};
use crate::sharding::Span;
use crate::weather::{DataType, Invalid, StationId};

pub struct Params<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Params<'a> {
    /// For protocols that are not ours, whose clients send what they like.
    pub fn lenient(uri: &'a Uri) -> Self {
        Self(form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).collect())
    }

    /// A misspelt parameter would otherwise give an answer to another question.
    pub fn only(known: &[&str], uri: &'a Uri) -> Result<Self, Invalid> {
        Self::with_lists(known, &[], uri)
    }

    /// Those of `known` that are `lists` may be repeated.
    pub fn with_lists(known: &[&str], lists: &[&str], uri: &'a Uri) -> Result<Self, Invalid> {
        let params = Self::lenient(uri);
        for (place, (name, _)) in params.0.iter().enumerate() {
            if !known.contains(&name.as_ref()) {
                let remedy =
                    if known.is_empty() { "this route takes none".into() } else { format!("use {}", known.join(", ")) };
                return Err(Invalid::text("unknown parameter", name, &remedy));
            }
            if !lists.contains(&name.as_ref()) && params.0[..place].iter().any(|(earlier, _)| earlier == name) {
                return Err(Invalid::text("repeated parameter", name, "give it once"));
            }
        }
        Ok(params)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(given, _)| given == name).map(|(_, value)| value.as_ref())
    }

    pub fn get<T: FromStr<Err = Invalid>>(&self, name: &str) -> Result<Option<T>, Invalid> {
        self.text(name).map(str::parse).transpose()
    }

    /// The items between commas, of every repeat of the parameter.
    pub fn list<T, C: FromIterator<T>>(
        &self,
        name: &str,
        read: impl Fn(&str) -> Result<T, Invalid>,
    ) -> Result<C, Invalid> {
        self.0.iter().filter(|(given, _)| given == name).flat_map(|(_, list)| list.split(',')).map(read).collect()
    }

    pub fn data_type(&self) -> Result<DataType, Invalid> {
        self.get("type")?.ok_or_else(|| Invalid(format!("missing parameter type: use one of {}", DataType::names())))
    }

    /// A whole number from 1 to `most`.
    pub fn count(&self, name: &str, most: usize) -> Result<Option<usize>, Invalid> {
        let read = |text: &str| {
            let count = text.parse().ok().filter(|count| (1..=most).contains(count));
            count.ok_or_else(|| {
                Invalid::text(&format!("bad {name}"), text, &format!("use a whole number from 1 to {most}"))
            })
        };
        self.text(name).map(read).transpose()
    }

    pub fn flag(&self, name: &str) -> Result<bool, Invalid> {
        match self.text(name) {
            None | Some("false") => Ok(false),
            Some("true") => Ok(true),
            Some(other) => Err(Invalid::text(&format!("bad {name}"), other, "use true or false")),
        }
    }

    pub fn span(&self) -> Result<Span, Invalid> {
        let owned = |name| self.text(name).map(str::to_owned);
        // An unescaped `+` arrives as a space.
        let zone = owned("tz").map(|zone| zone.replace(' ', "+"));
        Ok(Span { from: owned("from"), to: owned("to"), precision: self.get("precision")?, zone })
    }
}

/// Describes what [`Params::span`] reads.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code, reason = "only described")]
pub struct SpanParams {
    /// Inclusive: RFC 3339, epoch seconds or milliseconds, or a date or clock time in `tz`.
    #[param(example = "2020-01-01")]
    from: Option<String>,
    /// Exclusive; written like `from`.
    #[param(example = "2020-02-01")]
    to: Option<String>,
    /// An IANA zone. The default is the station's, and then UTC.
    #[param(example = "Europe/Berlin")]
    tz: Option<String>,
    /// The unit of numeric times. Without it, numbers below 10^11 are seconds.
    #[param(pattern = "^(s|ms)$")]
    precision: Option<String>,
}

/// The `{id}` of a path.
#[derive(IntoParams)]
#[into_params(names("id"), parameter_in = Path)]
pub struct Station(#[param(example = "62")] pub StationId);

impl<S: Send + Sync> FromRequestParts<S> for Station {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let id = Path::<String>::from_request_parts(parts, state).await;
        Ok(Self(id.as_ref().map_or("\u{fffd}", |id| id.as_str()).parse()?))
    }
}

impl utoipa::PartialSchema for DataType {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        let names = utoipa::openapi::ObjectBuilder::new().enum_values(Some(DataType::ALL.map(DataType::name)));
        names.schema_type(utoipa::openapi::Type::String).into()
    }
}

impl utoipa::ToSchema for DataType {}

impl utoipa::PartialSchema for StationId {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        let text = utoipa::openapi::ObjectBuilder::new().schema_type(utoipa::openapi::Type::String);
        text.pattern(Some("^[A-Za-z0-9._:-]{1,64}$")).into()
    }
}

impl utoipa::ToSchema for StationId {}

//! Query parameters, and the station in a path.

use std::borrow::Cow;
use std::str::FromStr;

use axum::extract::{FromRequestParts, Path};
use axum::http::Uri;
use axum::http::request::Parts;
use utoipa::IntoParams;

use super::error::{ApiError, Result};
use crate::station::{Quality, Span};
use crate::weather::{DataType, DayStart, Every, Invalid, Kind, Measure, StationId, Time, UnitSystem};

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

    /// Reads `type`, which must be one that is stored.
    pub fn data_type(&self) -> Result<DataType, Invalid> {
        self.type_name()?.parse()
    }

    /// Reads `type`, which may be a derived one.
    pub fn any_type(&self) -> Result<DataType, Invalid> {
        DataType::parse_any(self.type_name()?)
    }

    fn type_name(&self) -> Result<&str, Invalid> {
        self.text("type").ok_or_else(|| Invalid(format!("missing parameter type: use one of {}", DataType::names())))
    }

    /// Reads `quality` for a route of one station, where the default is all readings.
    pub fn quality(&self) -> Result<Quality, Invalid> {
        Ok(self.get("quality")?.unwrap_or_default())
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

    pub fn units(&self) -> Result<UnitSystem, Invalid> {
        Ok(self.get("units")?.unwrap_or_default())
    }

    pub fn wants_csv(&self) -> Result<bool, Invalid> {
        match self.text("format") {
            None | Some("json") => Ok(false),
            Some("csv") => Ok(true),
            Some(other) => Err(Invalid::text("unknown format", other, "use json or csv")),
        }
    }

    pub fn zone_name(&self) -> Option<String> {
        // An unescaped `+` arrives as a space.
        self.text("tz").map(|zone| zone.replace(' ', "+"))
    }

    pub fn day_start(&self) -> Result<DayStart, Invalid> {
        Ok(self.get("dayStart")?.unwrap_or_default())
    }

    /// Reads `every` and `dayStart`.
    pub fn every(&self) -> Result<Option<Every>, Invalid> {
        let day_start = self.day_start()?;
        Ok(self.get::<Every>("every")?.map(|every| every.starting_at(day_start)))
    }

    /// Reads `top` and `by`.
    pub fn top(&self, data_type: DataType, most: usize) -> Result<Option<(usize, Measure)>, Invalid> {
        let usual = if matches!(data_type.kind(), Kind::Amount | Kind::Counter) { Measure::Sum } else { Measure::Max };
        match (self.count("top", most)?, self.get("by")?) {
            (None, Some(_)) => Err(Invalid("by needs top: say how many buckets to keep".into())),
            (top, by) => Ok(top.map(|top| (top, by.unwrap_or(usual)))),
        }
    }

    /// Reads `from`, `to`, `tz` and `precision`. Relative times are fixed here, so that every page and every
    /// station of one answer has the same range. With `dayStart`, a date means the start of that day.
    pub fn span(&self) -> Result<Span, Invalid> {
        // Rounded up, since `to=now` is exclusive and must take in a reading that was stamped just now.
        let now = Time::clamped(Time::now().millis() + 1);
        let day_start = self.get::<DayStart>("dayStart")?;
        let is_date = |text: &str| text.len() == "2020-01-15".len() && text.parse::<jiff::civil::Date>().is_ok();
        let bound = |text: &str| match (Time::parse_relative(text, now), day_start) {
            (Some(time), _) => time.to_string(),
            (None, Some(day_start)) if is_date(text) => format!("{text}T{day_start}"),
            (None, _) => text.to_owned(),
        };
        let [from, to] = ["from", "to"].map(|name| self.text(name).map(bound));
        Ok(Span { from, to, precision: self.get("precision")?, zone: self.zone_name() })
    }
}

/// Describes what [`Params::units`] reads.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code, reason = "only described")]
pub struct UnitsParam {
    /// `metric`, `us`, or a list that overrides metric, such as `km/h,inHg`.
    #[param(example = "us")]
    units: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code, reason = "only described")]
pub struct DeriveParam {
    /// Fills in dew point, humidity and pressure where the station did not measure them.
    derive: Option<bool>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code, reason = "only described")]
pub struct QualityParam {
    /// `checked` leaves out flagged readings.
    #[param(pattern = "^(all|checked)$")]
    quality: Option<String>,
}

/// Describes where days begin, on routes that take no range.
#[derive(IntoParams)]
#[into_params(parameter_in = Query, rename_all = "camelCase")]
#[expect(dead_code, reason = "only described")]
pub struct DayParams {
    /// An IANA zone. The default is the station's, and then UTC.
    #[param(example = "Europe/Berlin")]
    tz: Option<String>,
    /// The local time at which days begin.
    #[param(example = "09:00")]
    day_start: Option<String>,
}

/// Describes what [`Params::span`] reads.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code, reason = "only described")]
pub struct SpanParams {
    /// Inclusive: RFC 3339, epoch seconds or milliseconds, a date or clock time in `tz`, `now`, or `-7d`.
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
        let text = utoipa::openapi::ObjectBuilder::new().schema_type(utoipa::openapi::Type::String);
        let description = "A name from `/v1/types`. A further sensor has its channel after a dot: `temperature.2`.";
        text.description(Some(description)).examples(DataType::RELEASED.map(DataType::name)).into()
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

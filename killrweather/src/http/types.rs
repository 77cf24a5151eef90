//! The types of readings: listing them, and adding one's own.

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Request, State};
use axum::http::{StatusCode, Uri};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::access::Caller;
use super::body::MAX_SMALL_BYTES;
use super::error::{ApiError, Result};
use super::params::{Params, UnitsParam};
use super::{Api, App, Role};
use crate::formats::json;
use crate::type_catalog::{Refusal, check_same_meaning};
use crate::weather::{DataType, Definition, Kind, Unit, UnitSystem};

/// These tell of the node itself, so they must never wait for the store.
const TYPELESS_PATHS: [&str; 4] = ["/healthz", "/readyz", "/metrics", "/v1/cluster"];

impl Api {
    /// Comes before every route, so that a type that was added through another node is known here.
    pub(super) async fn catch_up_on_types(&self, path: &str) {
        if !TYPELESS_PATHS.iter().any(|typeless| path.starts_with(typeless)) {
            self.types.catch_up().await;
        }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Type)]
pub struct Described {
    #[serde(flatten)]
    #[schema(inline)]
    definition: Definition,
    built_in: bool,
    /// It is computed when asked for, and cannot be sent.
    derived: bool,
}

impl Described {
    fn of(data_type: DataType, units: UnitSystem) -> Self {
        let (stored, unit) = (Definition::of(data_type), Unit::of(data_type, units));
        let [min, max] = [stored.min, stored.max].map(|bound| Some(unit.value(bound?)));
        let definition = Definition { unit: unit.symbol.into(), min, max, ..stored };
        Self { definition, built_in: !data_type.is_user_defined(), derived: data_type.is_derived() }
    }
}

#[derive(Serialize, ToSchema)]
pub struct Types {
    types: Vec<Described>,
}

/// List the types
///
/// The built-in ones, and then your own. Each may also have a channel from 1 to 99, as in `temperature.2`.
#[utoipa::path(
    get, path = "/v1/types", tag = "types", operation_id = "listTypes", params(UnitsParam),
    responses((status = 200, description = "All of them.", body = Types)),
)]
pub async fn list(caller: Caller, uri: Uri) -> Result<Json<Types>> {
    caller.require(Role::Read)?;
    let units = Params::only(&["units"], &uri)?.units()?;
    Ok(Json(Types { types: DataType::all().map(|data_type| Described::of(data_type, units)).collect() }))
}

type Name = std::result::Result<Path<String>, PathRejection>;

/// A name that is not UTF-8 is refused like any other bad one.
fn text(name: &Name) -> &str {
    name.as_ref().map_or("\u{fffd}", |name| name.as_str())
}

/// One type
#[utoipa::path(
    get, path = "/v1/types/{name}", tag = "types", operation_id = "getType",
    params(("name" = String, Path, example = "soilmoisture"), UnitsParam),
    responses((status = 200, description = "The type.", body = Described)),
)]
pub async fn get(caller: Caller, name: Name, uri: Uri) -> Result<Json<Described>> {
    caller.require(Role::Read)?;
    let units = Params::only(&["units"], &uri)?.units()?;
    let data_type =
        DataType::parse_any(text(&name)).map_err(|unknown| ApiError::new(StatusCode::NOT_FOUND, unknown.0))?;
    Ok(Json(Described::of(data_type, units)))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"unit": "cm", "kind": "gauge", "min": 0, "max": 900}))]
struct NewType {
    #[schema(max_length = 32)]
    unit: String,
    kind: Kind,
    min: Option<f64>,
    max: Option<f64>,
}

fn read_definition(name: &str, body: &[u8]) -> Result<Definition> {
    let remedy = r#"send {"unit": "cm", "kind": "gauge"}, and min and max if you like"#;
    let malformed = |error| json::malformed(&error, remedy);
    let mut fields: serde_json::Map<_, _> = serde_json::from_slice(json::without_bom(body)).map_err(malformed)?;
    // What GET gave can be edited and sent back.
    fields.retain(|field, _| !matches!(field.as_str(), "name" | "builtIn" | "derived"));
    let NewType { unit, kind, min, max } = serde_json::from_value(fields.into()).map_err(malformed)?;
    Ok(Definition { name: name.to_ascii_lowercase().replace('-', "_"), unit, kind, min, max })
}

/// Add a type of your own
///
/// Every node knows it once this returns. Its `min` and `max` may be changed later, but not its unit or kind.
#[utoipa::path(
    put, path = "/v1/types/{name}", tag = "types", operation_id = "putType",
    params(("name" = String, Path, example = "riverlevel", pattern = "^[A-Za-z][A-Za-z0-9_-]{0,31}$")),
    request_body = NewType,
    responses(
        (status = 200, description = "The type.", body = Described),
        (status = 409, description = "There is a type of that name, with another unit or kind.", body = ApiError),
    ),
)]
pub async fn put(State(api): App, caller: Caller, name: Name, request: Request) -> Result<Json<Described>> {
    caller.require(Role::Admin)?;
    Params::only(&[], request.uri())?;
    let definition = read_definition(text(&name), api.read_body(request, MAX_SMALL_BYTES).await?.as_ref())?;
    let own_type = definition.data_type()?;
    let Some(built_in) = DataType::parse_any(&definition.name).ok().filter(|found| !found.is_user_defined()) else {
        api.types.define(&definition).await?;
        return Ok(Json(Described::of(own_type, UnitSystem::METRIC)));
    };
    let fixed = Definition::of(built_in);
    check_same_meaning(&fixed, &definition)?;
    if (definition.min.or(fixed.min), definition.max.or(fixed.max)) != (fixed.min, fixed.max) {
        return Err(
            Refusal::Conflict(format!("{built_in} is built in, with a fixed min and max: leave them out")).into()
        );
    }
    Ok(Json(Described::of(built_in, UnitSystem::METRIC)))
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Invalid(invalid) => invalid.into(),
            Refusal::Conflict(cause) => Self::new(StatusCode::CONFLICT, cause),
            Refusal::Store(error) => error.into(),
        }
    }
}

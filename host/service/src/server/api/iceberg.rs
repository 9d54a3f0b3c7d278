//! A read-only Iceberg REST catalog of the datasets that have `table.iceberg`.

use alluvium_pipeline::config::Dataset;
use alluvium_table::Mirrored;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use crate::server::call::{Answer, Call};
use crate::server::content::{Json, Query};
use crate::server::route::Route;
use crate::service::Kind;

const NAMESPACE: &str = "default";
/// What clients are told that they may call.
const ENDPOINTS: [&str; 6] = [
    "GET /v1/{prefix}/namespaces",
    "GET /v1/{prefix}/namespaces/{namespace}",
    "HEAD /v1/{prefix}/namespaces/{namespace}",
    "GET /v1/{prefix}/namespaces/{namespace}/tables",
    "GET /v1/{prefix}/namespaces/{namespace}/tables/{table}",
    "HEAD /v1/{prefix}/namespaces/{namespace}/tables/{table}",
];

#[derive(serde::Deserialize, JsonSchema)]
struct Parent {
    /// List the namespaces within this one. There are none.
    #[serde(default)]
    parent: String,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct IcebergTable {
    metadata_location: String,
    /// Iceberg's table metadata.
    metadata: Value,
}

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /iceberg/v1/config", "The Iceberg catalog's settings", |_, ()| {
            Ok(Json(json!({"defaults": {}, "overrides": {}, "endpoints": ENDPOINTS})))
        }),
        Route::new("GET /iceberg/v1/namespaces", "The one namespace, `default`", namespaces),
        Route::new("GET /iceberg/v1/namespaces/{namespace}", "That namespace", |call, ()| {
            check_namespace(call)?;
            Ok(Json(json!({"namespace": [NAMESPACE], "properties": {}})))
        }),
        Route::new(
            "GET /iceberg/v1/namespaces/{namespace}/tables",
            "The datasets that have Iceberg metadata",
            tables,
        ),
        Route::new(
            "GET /iceberg/v1/namespaces/{namespace}/tables/{name}",
            "A dataset's Iceberg metadata",
            table,
        ),
    ]
}

fn namespaces(_: &Call, Query(Parent { parent }): Query<Parent>) -> Answer<Json<Value>> {
    Ok(Json(json!({"namespaces": Vec::from_iter(parent.is_empty().then_some([NAMESPACE]))})))
}

/// A dataset whose table cannot be read now does not hide the others.
fn tables(call: &Call, (): ()) -> Answer<Json<Value>> {
    check_namespace(call)?;
    let view = call.view()?;
    let datasets = view.registered.config.datasets.iter();
    let mirrored = datasets.filter(|it| mirrored(call, it).is_ok_and(|found| found.is_some()));
    let identifiers = mirrored.map(|it| json!({"namespace": [NAMESPACE], "name": it.name}));
    Ok(Json(json!({"identifiers": Vec::from_iter(identifiers)})))
}

fn table(call: &Call, (): ()) -> Answer<Json<IcebergTable>> {
    check_namespace(call)?;
    let (view, name) = (call.view()?, call.parameter("name"));
    let Mirrored { metadata_location, metadata, .. } =
        mirrored(call, view.dataset(name)?)?.ok_or_else(|| {
            Kind::NotFound.of(format!(
                "`{name}` has no Iceberg metadata. It needs `table.iceberg: true` and a first commit"
            ))
        })?;
    let metadata = serde_json::from_slice(&metadata).map_err(|error| Kind::Conflict.of(error))?;
    Ok(Json(IcebergTable { metadata_location, metadata }))
}

fn mirrored(call: &Call, dataset: &Dataset) -> Answer<Option<Mirrored>> {
    if dataset.table.iceberg != Some(true) {
        return Ok(None);
    }
    Ok(call.service.host.open_table(&dataset.table.path)?.mirrored()?)
}

fn check_namespace(call: &Call) -> Answer<()> {
    match call.parameter("namespace") {
        NAMESPACE => Ok(()),
        other => {
            Err(Kind::NotFound.of(format!("there is no namespace `{other}`, only `{NAMESPACE}`")))
        }
    }
}

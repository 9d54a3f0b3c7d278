//! The registry's plugins.

use alluvium_model::error::Class;
use alluvium_sandbox::PluginName;
use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::Serialize;

use crate::registry::PluginVersion;
use crate::server::call::{Answer, Call};
use crate::server::content::{Json, Raw, Wasm, With};
use crate::server::route::Route;
use crate::service::{Kind, View};

#[derive(Serialize, JsonSchema)]
struct RegisteredPlugin {
    #[serde(flatten)]
    version: PluginVersion,
    /// The datasets whose current revision uses this plugin version.
    used_by: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
struct Plugins {
    plugins: Vec<RegisteredPlugin>,
}

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /plugins", "Every version of every plugin", list),
        Route::new("GET /plugins/{name}/{version}", "A component", fetch),
        Route::new(
            "PUT /plugins/{name}/{version}",
            "Add a version, of up to 64 MiB. It cannot be changed later",
            push,
        )
        .answering(&[201, 200]),
    ]
}

fn list(call: &Call, (): ()) -> Answer<Json<Plugins>> {
    let (view, versions) = (call.view()?, call.service.registry.plugins()?);
    let (plugins, scope) =
        (versions.into_iter().map(|version| shown(&view, version)), call.scope());
    let seen = plugins.filter(|it| scope.has_plugin(&it.version.name) || !it.used_by.is_empty());
    Ok(Json(Plugins { plugins: seen.collect() }))
}

fn fetch(call: &Call, (): ()) -> Answer<Raw> {
    let (name, version) = name_of(call)?;
    if !call.scope().has_plugin(name) {
        return Err(Kind::NotFound.of(format!("this user has no plugin `{name}`")));
    }
    match call.service.registry.component(name, version) {
        Err(unknown) if unknown.class() == Class::Usage => Err(Kind::NotFound.of(unknown)),
        found => Ok(Raw("application/wasm", found?.into())),
    }
}

fn push(call: &Call, Wasm(content): Wasm) -> Answer<With<Json<RegisteredPlugin>>> {
    let (name, version) = name_of(call)?;
    if !call.scope().has_dataset(name) {
        return Err(Kind::Forbidden.of(format!(
            "this user may not push a plugin `{name}`. Take a name that their `datasets` match"
        )));
    }
    let whole = format!("{name}@{version}");
    // Inspecting also compiles the plugin, so that a dataset can later load it quickly.
    let sha256 =
        alluvium_sandbox::inspect(&call.service.engine, &whole, &content, false)?.digests.sha256;
    let (stored, status) = call.service.registry.change(call.actor(), |change| match change.plugin(name, version)? {
        Some(same) if same.sha256 == sha256 => Ok((same, Some(StatusCode::OK))),
        Some(other) => Err(Kind::Conflict.of(format!(
            "{whole} is another component already, with sha256 {}, and a version never changes. Push this as a new version",
            other.sha256
        ))),
        None => {
            change.note("plugin.push", "", &format!("{whole}, sha256 {sha256}"))?;
            Ok((change.add_plugin(name, version, &content)?, None))
        }
    })?;
    Ok(With(status, Vec::new(), Json(shown(&*call.view()?, stored))))
}

fn name_of(call: &Call) -> Answer<(&str, &str)> {
    let (name, version) = (call.parameter("name"), call.parameter("version"));
    let is_name = PluginName::of(format!("{name}@{version}").as_ref())
        == Some(PluginName::Registered { name, version });
    is_name.then_some((name, version)).ok_or_else(|| Kind::Invalid.of(PluginName::FORM))
}

fn shown(view: &View, version: PluginVersion) -> RegisteredPlugin {
    let whole = format!("{}@{}", version.name, version.version);
    let users = view.entries.iter().filter(|entry| {
        let common = &entry.current.definition.0;
        let own = common["tables"].as_object().into_iter().flat_map(|tables| tables.values());
        let mut plugins = own.chain([common]).filter_map(|it| it["plugins"].as_array()).flatten();
        plugins.any(|plugin| plugin["use"] == whole)
    });
    RegisteredPlugin { used_by: users.map(|entry| entry.name.clone()).collect(), version }
}

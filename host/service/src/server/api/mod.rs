//! The routes of `serve`, with one file for each group. docs/reference/api.md lists them.

mod datasets;
mod ddl;
mod host;
mod iceberg;
mod plugins;
mod records;
mod schema;
mod trials;

use std::sync::Arc;

use alluvium_pipeline::config::Dataset;
use alluvium_table::Table;
use axum::Router;
use axum::extract::Request;
use axum::routing::{MethodFilter, on};

use super::access::Access;
use super::call::{Answer, Call};
use super::route::{Route, finished};
use crate::service::{Kind, Service};

pub fn router(service: &Arc<Service>, access: Access) -> Router {
    let (mut router, access) = (Router::new(), Arc::new(access));
    for route in routes().into_iter().map(Arc::new) {
        let Ok(method) = MethodFilter::try_from(route.method.clone()) else { continue };
        let (path, service, access) = (route.path, service.clone(), access.clone());
        let handle = move |request| async move {
            finished(path, route.answer(service, &access, request).await)
        };
        router = router.route(path, on(method, handle));
    }
    // Unknown routes need credentials too, so that strangers cannot probe which routes exist.
    let refuse = |kind: Kind| {
        let access = access.clone();
        move |request: Request| async move {
            let (request, _) = request.into_parts();
            let unknown = format!(
                "there is no route {} {}. /openapi.json lists them",
                request.method,
                request.uri.path()
            );
            finished(request.uri.path(), access.admit(&request).and_then(|_| Err(kind.of(unknown))))
        }
    };
    router
        .fallback(refuse(Kind::NotFound))
        .method_not_allowed_fallback(refuse(Kind::MethodNotAllowed))
}

fn routes() -> Vec<Route> {
    let groups = [
        host::routes,
        datasets::routes,
        schema::routes,
        ddl::routes,
        records::routes,
        trials::routes,
        plugins::routes,
        iceberg::routes,
    ];
    groups.iter().flat_map(|routes| routes()).collect()
}

impl Call {
    /// The dataset that the path names, and its table.
    fn table(&self) -> Answer<(Dataset, Table)> {
        let dataset = self.view()?.dataset(self.parameter("name"))?.clone();
        let table = self.service.host.for_dataset(&dataset).open_table(&dataset.table.path)?;
        Ok((dataset, table))
    }

    fn note(&self, action: &str, dataset: &Dataset, detail: &str) -> Answer<()> {
        Ok(self.service.registry.note(self.actor(), action, &dataset.name, detail)?)
    }
}

/// Applies the default and the maximum to a requested page size.
fn limited(asked: Option<u32>) -> usize {
    asked.unwrap_or(100).min(1000) as usize
}

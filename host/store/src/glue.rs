//! A table's entries in the AWS Glue catalog, in the forms that Athena reads as Delta and as Iceberg.

use std::path::Path;
use std::time::Duration;

use alluvium_model::editor;
use alluvium_model::error::Cause;
use alluvium_model::schema::lists_path;
use alluvium_values::map_parts;
use arrow::datatypes::{DataType, FieldRef, Fields};
use object_store::ClientOptions;
use object_store::aws::{AmazonS3ConfigKey, AwsAuthorizer, AwsCredentialProvider};
use object_store::client::{HttpClient, HttpConnector, ReqwestConnector};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::aws;
use crate::stores::Stores;

/// The fields that people or other tools set on an entry, which an update would otherwise drop.
const KEPT: [&str; 3] = ["Description", "Owner", "Retention"];

const METADATA: &str = "metadata_location";

struct Client {
    http: HttpClient,
    credentials: AwsCredentialProvider,
    endpoint: String,
    region: String,
}

/// Builds the `CreateTable` request for the table's entry.
pub fn entry(
    settings: &GlueSettings,
    path: &Path,
    columns: &Fields,
    partition_by: &[String],
) -> Value {
    let stored: Vec<_> = columns
        .iter()
        .filter(|field| !lists_path(partition_by, field.name()))
        .map(column)
        .collect();
    let keys: Vec<_> =
        partition_by.iter().filter_map(|name| Some(column(columns.find(name)?.1))).collect();
    let location = path.to_string_lossy();
    let mut request = json!({
        "DatabaseName": settings.database.to_lowercase(),
        "TableInput": {
            "Name": settings.table.to_lowercase(),
            "TableType": "EXTERNAL_TABLE",
            "Parameters": {"EXTERNAL": "TRUE", "table_type": "DELTA", "spark.sql.sources.provider": "delta"},
            "PartitionKeys": keys,
            "StorageDescriptor": {
                "Location": location,
                "Columns": stored,
                // Glue's Hive client needs these three, which are what Spark sets. No reader uses them.
                "InputFormat": "org.apache.hadoop.mapred.SequenceFileInputFormat",
                "OutputFormat": "org.apache.hadoop.hive.ql.io.HiveSequenceFileOutputFormat",
                "SerdeInfo": {
                    "SerializationLibrary": "org.apache.hadoop.hive.serde2.lazy.LazySimpleSerDe",
                    "Parameters": {"path": location, "serialization.format": "1"},
                },
            },
        },
    });
    settings.catalog_id.iter().for_each(|id| request["CatalogId"] = id.as_str().into());
    request
}

/// The same for the entry that points at the table's Iceberg metadata.
pub fn iceberg_entry(
    settings: &GlueSettings,
    location: &str,
    metadata: &str,
    columns: &Fields,
) -> Value {
    let name = settings.iceberg_table.clone().unwrap_or(format!("{}_iceberg", settings.table));
    let mut request = json!({
        "DatabaseName": settings.database.to_lowercase(),
        "TableInput": {
            "Name": name.to_lowercase(),
            "TableType": "EXTERNAL_TABLE",
            "Parameters": {"table_type": "ICEBERG", METADATA: metadata},
            "StorageDescriptor": {"Location": location, "Columns": Vec::from_iter(columns.iter().map(column))},
        },
    });
    settings.catalog_id.iter().for_each(|id| request["CatalogId"] = id.as_str().into());
    request
}

fn column(field: &FieldRef) -> Value {
    json!({"Name": field.name().to_lowercase(), "Type": hive_type(field.data_type())})
}

fn hive_type(data_type: &DataType) -> String {
    if let Some((key, value)) = map_parts(data_type) {
        return format!("map<{},{}>", hive_type(key.data_type()), hive_type(value.data_type()));
    }
    match data_type {
        DataType::Int8 => "tinyint".into(),
        DataType::Int16 => "smallint".into(),
        DataType::Int32 => "int".into(),
        DataType::Int64 => "bigint".into(),
        DataType::Timestamp(..) => "timestamp".into(),
        DataType::List(element) => format!("array<{}>", hive_type(element.data_type())),
        DataType::Struct(fields) => {
            let field =
                |field: &FieldRef| format!("{}:{}", field.name(), hive_type(field.data_type()));
            format!("struct<{}>", fields.iter().map(field).collect::<Vec<_>>().join(","))
        }
        other => alluvium_values::type_name(other),
    }
}

/// Creates the [`entry`], or brings the one that is there up to date.
pub fn register(stores: &Stores, entry: &Value) -> Result<(), Cause> {
    let client = Client::new(stores)?;
    let (mut request, mut lookup) = (entry.clone(), entry.clone());
    lookup["Name"] = entry["TableInput"]["Name"].clone();
    lookup.as_object_mut().map(|fields| fields.remove("TableInput"));
    let action = match stores.runtime.block_on(client.call("GetTable", &lookup))? {
        Some(found) if is_ahead(stores, &found["Table"], &entry["TableInput"])? => return Ok(()),
        Some(found) => keep_from(&found["Table"], &mut request).map(|()| "UpdateTable")?,
        None => "CreateTable",
    };
    let missing = || format!("there is no database {}. Create it in Glue", entry["DatabaseName"]);
    stores
        .runtime
        .block_on(client.call(action, &request))?
        .map(drop)
        .ok_or_else(|| missing().into())
}

/// Whether another host has already pointed the entry at later Iceberg metadata.
fn is_ahead(stores: &Stores, found: &Value, own: &Value) -> Result<bool, Cause> {
    fn parts(entry: &Value) -> Option<(&str, &str, u64)> {
        let path = entry["Parameters"][METADATA].as_str()?;
        let (folder, name) = path.rsplit_once("/v")?;
        Some((path, folder, name.split_once('.')?.0.parse().ok()?))
    }
    match parts(found).zip(parts(own)) {
        // After a fresh start, the numbers begin again.
        Some(((path, folder, number), own)) if folder == own.1 && number > own.2 => {
            Ok(stores.head(Path::new(path))?.is_some())
        }
        _ => Ok(false),
    }
}

fn keep_from(found: &Value, request: &mut Value) -> Result<(), String> {
    let input = &mut request["TableInput"];
    let storage = &found["StorageDescriptor"];
    // Spark puts a placeholder into `Location`.
    let location = [&storage["SerdeInfo"]["Parameters"]["path"], &storage["Location"]];
    let location = location.into_iter().find_map(Value::as_str).unwrap_or_default();
    if input["StorageDescriptor"]["Location"]
        != location.trim_end_matches('/').replace("s3a://", "s3://")
    {
        return Err(format!(
            "its table {} is another one, at `{location}`. Delete that entry, or change `table.glue`",
            input["Name"]
        ));
    }
    for key in KEPT.into_iter().filter(|key| !found[key].is_null()) {
        input[key] = found[key].clone();
    }
    for format in ["InputFormat", "OutputFormat", "SerdeInfo/SerializationLibrary"] {
        let at = format!("/StorageDescriptor/{format}");
        let known =
            found.pointer(&at).filter(|name| name.as_str().is_some_and(|it| !it.is_empty()));
        known.zip(input.pointer_mut(&at)).into_iter().for_each(|(known, own)| *own = known.clone());
    }
    for (key, value) in found["Parameters"].as_object().into_iter().flatten() {
        if input["Parameters"].get(key).is_none() && !key.starts_with("spark.sql.sources.schema") {
            input["Parameters"][key] = value.clone();
        }
    }
    for list in ["/StorageDescriptor/Columns", "/PartitionKeys"] {
        let known = found.pointer(list).and_then(Value::as_array).into_iter().flatten();
        for known in known.filter(|column| column["Comment"].is_string()) {
            let columns =
                input.pointer_mut(list).and_then(Value::as_array_mut).into_iter().flatten();
            let same = columns.filter(|column| column["Name"] == known["Name"]);
            same.for_each(|column| column["Comment"] = known["Comment"].clone());
        }
    }
    // Glue limits the number of archived versions, and this entry changes with every snapshot.
    if input["Parameters"].get(METADATA).is_some() {
        request["SkipArchive"] = true.into();
    }
    // With the version id, Glue refuses the update if someone else has changed the entry since.
    if found["VersionId"].is_string() {
        request["VersionId"] = found["VersionId"].clone();
    }
    Ok(())
}

impl Client {
    fn new(stores: &Stores) -> Result<Self, Cause> {
        let settings = stores.state.lock().settings.clone();
        let builder = aws::builder(&settings)?;
        let region = builder.get_config_value(&AmazonS3ConfigKey::Region);
        let region = region.ok_or("no region is set. Set AWS_REGION")?;
        let endpoint = settings.get("aws_endpoint_url_glue").or(settings.get("aws_endpoint_url"));
        let endpoint =
            endpoint.map_or_else(|| format!("https://glue.{region}.amazonaws.com"), Into::into);
        let options =
            ClientOptions::new().with_allow_http(true).with_timeout(Duration::from_secs(10));
        Ok(Self {
            http: ReqwestConnector::default().connect(&options)?,
            // `object_store` exposes its credential chain only through a client for some bucket.
            credentials: builder.with_bucket_name("unused").build()?.credentials().clone(),
            endpoint: url::Url::parse(&endpoint)?.into(),
            region,
        })
    }

    /// Calls a Glue action. Returns `None` if the table or the database does not exist.
    async fn call(&self, action: &str, body: &Value) -> Result<Option<Value>, Cause> {
        let mut request = http::Request::post(&self.endpoint)
            .header("content-type", "application/x-amz-json-1.1")
            .header("x-amz-target", format!("AWSGlue.{action}"))
            .body(body.to_string().into())?;
        let credential = self.credentials.get_credential().await?;
        AwsAuthorizer::new(&credential, "glue", &self.region).authorize(&mut request, None);
        let answer = self
            .http
            .execute(request)
            .await
            .map_err(|error| alluvium_model::error::with_causes(&error))?;
        let status = answer.status();
        let answer: Value =
            serde_json::from_slice(&answer.into_body().bytes().await?).unwrap_or_default();
        let kind = answer["__type"].as_str().unwrap_or_default();
        let message = answer["Message"].as_str().or(answer["message"].as_str()).unwrap_or_default();
        match () {
            () if status.is_success() => Ok(Some(answer)),
            () if kind.ends_with("EntityNotFoundException") => Ok(None),
            () => Err(format!("{action} was answered with {status} {kind} {message}")
                .trim_end()
                .into()),
        }
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(transform = editor::without_defaults)]
#[serde(rename = "Glue")]
pub struct GlueSettings {
    /// The Glue database that holds the entry.
    pub database: String,
    /// The table's name in that database.
    pub table: String,
    /// With `table.iceberg`, the name of the second entry. The default is `table` plus `_iceberg`.
    pub iceberg_table: Option<String>,
    /// The AWS account that owns the catalog, if it is not the credentials' own.
    #[schemars(with = "Option<editor::Scalar>")]
    pub catalog_id: Option<String>,
}

impl GlueSettings {
    /// The names in which a placeholder may stand.
    pub fn names_mut(&mut self) -> impl Iterator<Item = &mut String> {
        std::iter::once(&mut self.table).chain(&mut self.iceberg_table)
    }
}

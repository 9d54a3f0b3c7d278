//! Deletes from OneLake one object at a time. `object_store` uses Azure's Blob Batch request, which
//! OneLake refuses.

use std::sync::Arc;
use std::time::Duration;

use alluvium_model::error::Cause;
use futures::StreamExt;
use futures::stream::BoxStream;
use object_store::azure::{AzureAuthorizer, AzureConfigKey, MicrosoftAzure, MicrosoftAzureBuilder};
use object_store::client::{HttpClient, HttpConnector, HttpRequestBody, ReqwestConnector};
use object_store::path::Path as Key;
use object_store::{
    ClientOptions, CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use url::Url;

const DOMAIN: &str = ".fabric.microsoft.com";
const DELETES_AT_A_TIME: usize = 16;
const ATTEMPTS: u32 = 5;

#[derive(Clone, Debug)]
pub struct OneLake {
    store: Arc<MicrosoftAzure>,
    http: HttpClient,
    account: String,
    workspace: Url,
}

impl OneLake {
    pub fn is_meant(bucket: &str, builder: &MicrosoftAzureBuilder) -> bool {
        let setting = |key| builder.get_config_value(&key).unwrap_or_default().to_lowercase();
        bucket.ends_with(DOMAIN)
            || setting(AzureConfigKey::Endpoint).contains(DOMAIN)
            || ["true", "1", "on", "yes", "y"]
                .contains(&&*setting(AzureConfigKey::UseFabricEndpoint))
    }

    /// `bucket` is `az://WORKSPACE`, or `abfss://WORKSPACE@ACCOUNT.dfs.fabric.microsoft.com`.
    pub fn connect(bucket: &str, builder: MicrosoftAzureBuilder) -> Result<Self, Cause> {
        let url = Url::parse(bucket)?;
        let (name, named_account) = match (url.username(), url.host_str().unwrap_or_default()) {
            ("", host) => (host, None),
            (name, host) => (name, host.split('.').next().map(str::to_owned)),
        };
        let account = named_account.or(builder.get_config_value(&AzureConfigKey::AccountName));
        let account = account.unwrap_or_default();
        let endpoint = builder.get_config_value(&AzureConfigKey::Endpoint);
        let store = Arc::new(builder.build()?);
        let endpoint = endpoint.unwrap_or_else(|| format!("https://{account}.blob{DOMAIN}"));
        let workspace = Url::parse(&format!("{}/{name}", endpoint.trim_end_matches('/')))?;
        let options = ClientOptions::new().with_allow_http(workspace.scheme() == "http");
        Ok(Self { store, http: ReqwestConnector::default().connect(&options)?, account, workspace })
    }

    async fn delete(&self, key: &Key) -> Result<(), Cause> {
        let mut url = self.workspace.clone();
        url.path_segments_mut()
            .map_err(|()| "the endpoint is no URL of a server")?
            .extend(key.parts());
        let mut attempts = 0;
        loop {
            let mut request = http::Request::delete(url.as_str()).body(HttpRequestBody::empty())?;
            let credential = self.store.credentials().get_credential().await?;
            AzureAuthorizer::new(&credential, &self.account).authorize(&mut request);
            let status = self.http.execute(request).await?.status();
            attempts += 1;
            match status.as_u16() {
                200..300 | 404 => return Ok(()),
                429 | 500.. if attempts < ATTEMPTS => {
                    tokio::time::sleep(Duration::from_millis(100 << attempts)).await
                }
                _ => return Err(format!("the delete of {key} was answered with {status}").into()),
            }
        }
    }
}

#[async_trait::async_trait]
impl ObjectStore for OneLake {
    fn delete_stream(
        &self,
        keys: BoxStream<'static, Result<Key>>,
    ) -> BoxStream<'static, Result<Key>> {
        let lake = self.clone();
        let delete = move |key: Result<Key>| {
            let lake = lake.clone();
            async move {
                let (key, failed) =
                    (key?, |source| object_store::Error::Generic { store: "OneLake", source });
                OneLake::delete(&lake, &key).await.map(|()| key.clone()).map_err(failed)
            }
        };
        keys.map(delete).buffered(DELETES_AT_A_TIME).boxed()
    }

    async fn put_opts(&self, key: &Key, data: PutPayload, how: PutOptions) -> Result<PutResult> {
        self.store.put_opts(key, data, how).await
    }

    async fn put_multipart_opts(
        &self,
        key: &Key,
        how: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.store.put_multipart_opts(key, how).await
    }

    async fn get_opts(&self, key: &Key, how: GetOptions) -> Result<GetResult> {
        self.store.get_opts(key, how).await
    }

    fn list(&self, prefix: Option<&Key>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.store.list(prefix)
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Key>,
        offset: &Key,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.store.list_with_offset(prefix, offset)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Key>) -> Result<ListResult> {
        self.store.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Key, to: &Key, how: CopyOptions) -> Result<()> {
        self.store.copy_opts(from, to, how).await
    }
}

impl std::fmt::Display for OneLake {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.store.fmt(f)
    }
}

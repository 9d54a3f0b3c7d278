//! `alluvium serve`.

use std::path::PathBuf;

use alluvium_model::error::Result;
use alluvium_model::units::parse_size;
use alluvium_pipeline::ConfigError;
use alluvium_pipeline::config::{Roots, SECRETS_FOLDER};
use alluvium_service::registry::{self, Address};
use alluvium_service::server::{self, Access, Certificate};

use super::context::Context;

const WHAT: &str = "the API and the console";

#[derive(clap::Args)]
pub struct Serve {
    /// The address to listen on. Any address except loopback requires credentials
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", env = "ALLUVIUM_LISTEN")]
    listen: String,
    /// A file of users with their roles, tokens, passwords and limits. ALLUVIUM_ADMIN_TOKEN and
    /// ALLUVIUM_READER_TOKEN work too
    #[arg(long, value_name = "FILE", env = "ALLUVIUM_USERS")]
    users: Option<PathBuf>,
    /// Allow datasets registered through the API to use this folder, s3://…, https://…,
    /// kafka://HOST:PORT or glue://DATABASE [default: the config's folder, and brokers on this
    /// machine]
    #[arg(long = "allow", value_name = "LOCATION", env = "ALLUVIUM_ALLOW", value_delimiter = ',')]
    roots: Vec<String>,
    /// Serve HTTPS with the certificate chain in this PEM file. It is read again when it changes
    #[arg(long, value_name = "FILE", env = "ALLUVIUM_TLS_CERT", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The PEM file with that certificate's key
    #[arg(long, value_name = "FILE", env = "ALLUVIUM_TLS_KEY", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The memory that the open batches of all datasets share. Past it, the large ones commit early
    #[arg(long, value_name = "SIZE", default_value = "2GiB", env = "ALLUVIUM_MEMORY", value_parser = parse_size)]
    memory: usize,
}

impl Serve {
    pub fn execute(self, context: &Context) -> Result<()> {
        let (host, access) = (&context.host, Access::load(self.users.as_deref())?);
        let roots = Roots::new(&self.roots, &context.home, &self.own_files(context))
            .map_err(ConfigError::invalid)?;
        context.configure_stores()?;
        let pair = self.tls_cert.clone().zip(self.tls_key.clone());
        let certificate = pair.map(|(chain, key)| Certificate::load(chain, key)).transpose()?;
        let listener = server::bind(host, WHAT, &self.listen)?;
        access.check_address(listener.local_addr()?.ip())?;
        let service = context
            .service(&host.for_service(self.memory), access.scopes(roots, &context.home)?)?;
        if service.view()?.entries.is_empty() {
            tracing::info!(
                "no dataset is in the registry {} yet. `alluvium apply` adds the config's",
                context.registry.address
            );
        }
        super::runner::stop_on_signal(host)?;
        server::serve(host, WHAT, listener, server::router(&service, access), certificate)?;
        alluvium_service::supervise(&service);
        Ok(())
    }

    fn own_files(&self, context: &Context) -> Vec<PathBuf> {
        let mut files = vec![context.home.join(registry::FOLDER), context.config_path().to_owned()];
        if let Address::Sqlite(path) = &context.registry.address {
            files.push(path.clone());
        }
        let folders = [
            SECRETS_FOLDER,
            "ALLUVIUM_CACHE_DIR",
            "GOOGLE_APPLICATION_CREDENTIALS",
            "AWS_SHARED_CREDENTIALS_FILE",
        ];
        files.extend(
            folders
                .iter()
                .filter_map(std::env::var_os)
                .map(PathBuf::from)
                .chain(self.users.clone())
                .chain(self.tls_key.clone()),
        );
        files
    }
}

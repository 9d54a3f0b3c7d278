//! The registry and `serve`, by their commands and their API.

/// Makes each function a test on SQLite and another on PostgreSQL.
macro_rules! on_both_databases {
    ($($test:ident),* $(,)?) => {
        mod sqlite {
            $(#[test]
            fn $test() {
                super::$test(crate::serving::server::project(&[]));
            })*
        }

        mod postgres {
            $(#[test]
            #[ignore = "needs PostgreSQL: make test-all"]
            fn $test() {
                let database = crate::serving::postgres::shared().database();
                super::$test(crate::serving::server::project(&[]).with_variable("ALLUVIUM_REGISTRY", &database));
            })*
        }
    };
}

mod access;
mod confinement;
mod hosts;
mod lifecycle;
mod postgres;
mod registry;
pub mod server;

//! An example of business logic: totals each order, drops cancelled ones, rejects impossible ones.

use alluvium_sdk::{Plugin, Result, export};
use serde::{Deserialize, Serialize};

export!(Plugin::rows(total));

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    free_shipping_from_cents: i64,
}

#[derive(Deserialize)]
struct Order {
    status: String,
    quantity: i64,
    price_cents: i64,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Total {
    total_cents: i64,
    free_shipping: bool,
}

fn total(config: &Config, order: Order) -> Result<Option<Total>> {
    if order.status == "cancelled" {
        return Ok(None);
    }
    if order.quantity < 1 {
        return Err(format!("the quantity is {}", order.quantity).into());
    }
    let total_cents =
        order.quantity.checked_mul(order.price_cents).ok_or("the total is too large")?;
    Ok(Some(Total { total_cents, free_shipping: total_cents >= config.free_shipping_from_cents }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(status: &str, quantity: i64) -> Result<Option<Total>> {
        let order = Order { status: status.into(), quantity, price_cents: 2500 };
        total(&Config { free_shipping_from_cents: 5000 }, order)
    }

    #[test]
    fn totals_filters_and_rejects() {
        assert_eq!(run("paid", 2).unwrap(), Some(Total { total_cents: 5000, free_shipping: true }));
        assert_eq!(run("cancelled", 2).unwrap(), None);
        assert_eq!(run("paid", 0).unwrap_err().to_string(), "the quantity is 0");
    }
}

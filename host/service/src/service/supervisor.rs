//! Polls the registry, and has a [`Keeper`] look after each dataset that it defines.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use alluvium_model::panics::contain_panic;
use parking_lot::Mutex;

use super::keeper::{Keeper, Order};
use super::pool::Pool;
use super::{Service, View};

const REGISTRY_INTERVAL: Duration = Duration::from_millis(300);
const TICK: Duration = Duration::from_millis(100);

struct Post {
    /// It is `None` if the keeper is to end.
    order: Option<Arc<Order>>,
    is_ending: bool,
    shared: Arc<Shared>,
}

struct Shared {
    keeper: Mutex<Keeper>,
    /// Whether it is with the pool.
    is_busy: AtomicBool,
}

/// Runs the datasets until the host is stopped and each has committed its current batch.
pub fn supervise(service: &Arc<Service>) {
    let (mut posts, mut pool) = (HashMap::<String, Post>::new(), Pool::new());
    // On a thread of its own, because a registry that hangs must not hold up the datasets.
    let (newest, mut seen) = (Arc::new(Mutex::new(None)), None::<Arc<View>>);
    let (polled, found) = (service.clone(), newest.clone());
    if let Err(error) = alluvium_model::work::thread().spawn(move || poll(&polled, &found)) {
        return tracing::error!("a thread cannot be started: {error}");
    }
    while !service.host.stop.is_requested() || !posts.is_empty() {
        // A keeper that is ending takes no new order, so the view is applied again once it has.
        let count = posts.len();
        posts.retain(|_, post| !post.is_ending || post.shared.is_busy.load(Ordering::Acquire));
        seen.take_if(|_| count != posts.len());
        let view = newest.lock().clone();
        if service.host.stop.is_requested() {
            posts.values_mut().for_each(|post| post.order = None);
        } else if let Some(view) =
            view.filter(|it| seen.as_ref().is_none_or(|seen| !Arc::ptr_eq(seen, it)))
        {
            apply(service, seen.insert(view), &mut posts);
        }
        posts.values_mut().for_each(|post| post.hand_over_if_due(&pool));
        service.activities.lock().values_mut().for_each(|activity| activity.sample_if_due());
        std::thread::sleep(TICK);
        pool.grow_if_behind();
    }
}

fn poll(service: &Service, newest: &Mutex<Option<Arc<View>>>) {
    while !service.host.stop.is_requested() {
        let view = service.view();
        match (&view, service.is_registry_failing.swap(view.is_err(), Ordering::Relaxed)) {
            (Err(error), false) => tracing::error!("{error}. The datasets go on as they are"),
            (Ok(_), true) => tracing::info!("the registry answers again"),
            _ => {}
        }
        if let Ok(view) = view {
            *newest.lock() = Some(view);
        }
        std::thread::sleep(REGISTRY_INTERVAL);
    }
}

fn apply(service: &Arc<Service>, view: &View, posts: &mut HashMap<String, Post>) {
    let mut wanted = orders(view);
    for (name, post) in posts.iter_mut() {
        match (&mut post.order, wanted.remove(name)) {
            (None, _) => {}
            // While a template's folder cannot be listed, its members keep running.
            (Some(order), None) if view.registered.problems.contains_key(&order.entry.name) => {
                let is_paused = view.entry(&order.entry.name).is_ok_and(|entry| entry.is_paused);
                Arc::make_mut(order).entry.is_paused = is_paused;
            }
            (current, next) => *current = next.map(Arc::new),
        }
    }
    for (name, order) in wanted {
        let shared =
            Shared { keeper: Keeper::new(service, name.clone()).into(), is_busy: false.into() };
        posts.insert(
            name,
            Post { order: Some(order.into()), is_ending: false, shared: shared.into() },
        );
    }
}

impl Post {
    fn hand_over_if_due(&mut self, pool: &Pool) {
        if self.is_ending
            || self.shared.is_busy.load(Ordering::Acquire)
            || self.order.as_ref().is_some_and(|order| !self.shared.keeper.lock().is_due(order))
        {
            return;
        }
        self.is_ending = self.order.is_none();
        self.shared.is_busy.store(true, Ordering::Release);
        let (shared, order) = (self.shared.clone(), self.order.clone());
        pool.add(move || {
            let kept = contain_panic(|| match order {
                Some(order) => shared.keeper.lock().keep(order),
                None => shared.keeper.lock().end(),
            });
            kept.unwrap_or_else(|panic| {
                tracing::error!("internal error, please report it: {panic}")
            });
            shared.is_busy.store(false, Ordering::Release);
        });
    }
}

fn orders(view: &View) -> HashMap<String, Order> {
    let mut orders = HashMap::new();
    for entry in &view.entries {
        let wrong = view
            .registered
            .problems
            .get(&entry.name)
            .map(|problem| (entry.name.clone(), Err(problem.clone())));
        // A router runs its members itself.
        let own = view.datasets_of(entry).filter(|dataset| dataset.route().is_none());
        let right = own.map(|dataset| (dataset.name.clone(), Ok(dataset.clone())));
        let folders = view
            .registered
            .folders_left_out(&entry.name)
            .map(|(name, problem)| (name.to_owned(), Err(problem.to_owned())));
        orders.extend(
            right
                .chain(wrong)
                .chain(folders)
                .map(|(name, dataset)| (name, Order::new(entry, dataset))),
        );
    }
    orders
}

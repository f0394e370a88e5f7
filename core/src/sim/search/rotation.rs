//! Credentials that rotate: a new user now and then, and the old one deleted soon after.

use std::future::ready;
use std::{convert::Infallible, time::Duration};

use crate::Config;
use crate::config::Credentials;
use crate::sim::Sim;
use crate::sim::model::{Process, World};

/// How long each user is the one that the provider gives.
const TERM: Duration = Duration::from_secs(1);
/// How long a user lasts after that.
const GRACE: Duration = Duration::from_secs(2);
/// How often the provider is asked.
const INTERVAL: Duration = Duration::from_millis(400);

/// Gives `config` a provider whose answer changes for `span`. That must cost the client nothing.
pub(super) fn start(sim: &Sim, config: Config, span: Duration) -> Config {
    let (begun, host) = (sim.elapsed(), sim.host);
    let user = move |term: u32| format!("{host}-{term}");
    let last = span.saturating_sub(GRACE).div_duration_f32(TERM) as u32;
    let operator = sim.clone();
    sim.spawn(async move {
        for term in 0..last {
            let due = begun + TERM * (term + 1) + GRACE;
            operator.sleep(due.saturating_sub(operator.elapsed())).await;
            operator.with(|World { fleet, net, .. }| {
                for node in Vec::from_iter(fleet.all()) {
                    let server = fleet.server_mut(node);
                    if server.process == Process::Running {
                        server.delete_user(net, &user(term).into());
                    }
                }
            });
        }
    });
    let clock = sim.clone();
    config.credentials_interval(INTERVAL).credentials_provider(move || {
        let term = ((clock.elapsed() - begun).div_duration_f32(TERM) as u32).min(last + 2);
        ready(Ok::<_, Infallible>(Credentials::new(user(term), "secret")))
    })
}

//! A web service with a cache in front of slow work, and a rate limit for each user.
//!
//!     cargo run -p slotwise-tokio --example web_service -- redis://127.0.0.1:7000 127.0.0.1:8080
//!     curl 127.0.0.1:8080/users/7/report

use std::time::Duration;

use axum::extract::{Path, State};
use axum::{Router, http::StatusCode, routing::get};
use slotwise_tokio::command::SetOptions;
use slotwise_tokio::{Client, Commands, Error, Options, Transaction};

const REQUESTS_A_MINUTE: i64 = 5;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, url, listen] = <[String; 3]>::try_from(Vec::from_iter(std::env::args()))
        .map_err(|_| "usage: web_service URL LISTEN_ADDRESS")?;
    let client = Client::connect(url).await?;
    let app = Router::new().route("/users/{id}/report", get(report)).with_state(client);

    let listener = tokio::net::TcpListener::bind(listen).await?;
    println!("listening on {}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}

async fn report(State(client): State<Client>, Path(user): Path<u64>) -> (StatusCode, String) {
    match is_allowed(&client, user).await {
        Ok(true) => (StatusCode::OK, cached_report(&client, user).await),
        Ok(false) => (StatusCode::TOO_MANY_REQUESTS, "try again in a minute\n".into()),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    }
}

/// A fixed window. The transaction makes sure that no counter is left without an expiry.
async fn is_allowed(client: &Client, user: u64) -> Result<bool, Error> {
    let key = format!("requests:{user}");
    let mut transaction = Transaction::new();
    transaction.set_with(&key, 0, SetOptions::new().if_absent().expire(Duration::from_secs(60)));
    let count = transaction.incr(&key);
    Ok(client.exec(transaction).await?.take(count)? <= REQUESTS_A_MINUTE)
}

/// A cache that is slow or down costs some time, and never the request.
async fn cached_report(client: &Client, user: u64) -> String {
    let cache = client.with(Options::new().timeout(Duration::from_millis(250)));
    let key = format!("report:{user}");
    if let Ok(Some(report)) = cache.get::<String>(&key).await {
        return report;
    }
    let report = format!("report for user {user}\n");
    let for_an_hour = SetOptions::new().expire(Duration::from_secs(3600));
    if let Err(error) = cache.set_with(&key, &report, for_an_hour).await {
        eprintln!("not cached: {error}");
    }
    report
}

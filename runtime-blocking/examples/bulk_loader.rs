//! Loads lines of `key<TAB>value` from standard input, however many there are.
//!
//!     cargo run -p slotwise-blocking --example bulk_loader -- redis://127.0.0.1:7000 < data.tsv

use std::io::{self, BufRead};

use slotwise_blocking::{Client, Options, cmd, config::Retry};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("usage: bulk_loader URL < FILE")?;
    // Setting a key twice does no harm here, so a lost connection need not stop the load.
    let client = Client::connect(url)?.with(Options::new().retry(Retry::AtLeastOnce));

    let mut bad_input = None;
    let records = (1..).zip(io::stdin().lock().lines()).map_while(|(number, line)| {
        let record = line.map_err(|error| error.to_string()).and_then(|line| {
            let (key, value) = line.split_once('\t').ok_or("there is no tab in it")?;
            Ok(cmd("SET").arg(key).arg(value))
        });
        record.map_err(|reason| bad_input = Some(format!("line {number}: {reason}"))).ok()
    });

    println!("loaded {} keys", client.load(records)?);
    bad_input.map_or(Ok(()), |reason| Err(reason.into()))
}

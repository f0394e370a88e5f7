//! A pipeline's results, whichever way it is held on its way through the client.

use super::prelude::*;

/// Commands that end a pipeline's compact form: as it is built, or as it is answered.
fn oddities(key: &str) -> [Option<Command>; 4] {
    let long = cmd("EXISTS").arg(key.repeat(1000));
    [None, Some(cmd("PING")), Some(long), Some(cmd("INCR").arg(format!("{key}list")))]
}

#[test]
fn replies_of_every_size_and_shape_reach_their_own_tickets() {
    everywhere(|client, run| {
        let list = format!("{run}list");
        client.rpush(&list, ["a", "b"]).done().unwrap();
        let values = [0, 9, 10, 99, 100, 1015, 1016, 40_000].map(|len| "x".repeat(len));
        let key = |value: &String| format!("{run}{}", value.len());
        client.mset(values.iter().map(|value| (key(value), value))).done().unwrap();

        for oddity in oddities(run) {
            let mut batch = Pipeline::new();
            let before = values.each_ref().map(|value| batch.get::<String>(key(value)));
            let (missing, items) = (batch.get::<String>(run), batch.lrange::<String>(&list, 0, -1));
            batch.extend(oddity);
            let (length, after) = (batch.llen(&list), batch.get::<String>(key(&values[3])));

            let mut replies = client.run(batch).done().unwrap();
            assert_eq!(replies.take(after).unwrap().as_ref(), Some(&values[3]));
            assert_eq!(before.map(|ticket| replies.take(ticket).unwrap().unwrap()), values);
            assert_eq!(replies.take(missing).unwrap(), None);
            assert_eq!(replies.take(items).unwrap(), ["a", "b"]);
            assert_eq!(replies.take(length).unwrap(), 2);
            assert!(replies.into_results().take(10).all(|taken| taken.unwrap().is_null()));
        }
    });
}

#[test]
fn an_error_in_reading_a_reply_names_the_command_and_says_that_it_ran() {
    #[derive(Debug)]
    struct Fussy;

    impl FromValue for Fussy {
        fn from_value(_: Value) -> Result<Self> {
            Err(Error::new(ErrorKind::Config, "nothing will do"))
        }
    }

    everywhere(|client, run| {
        let incr = || cmd("incr").arg(run);
        let mut errors = vec![client.call::<Fussy>(incr()).done().unwrap_err()];
        for oddity in oddities(run) {
            let mut batch = Pipeline::from_iter(oddity);
            let ticket = batch.call::<Fussy>(incr());
            errors.extend(client.run(batch).done().unwrap().take(ticket).err());
        }
        let said = Vec::from_iter(errors.iter().map(|it| (it.command(), it.outcome())));
        assert_eq!(said, [(Some("INCR"), Outcome::Executed); 5]);
    });
}

#[test]
fn a_load_of_which_some_ran_is_not_called_safe_to_repeat() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    let load = |commands: Vec<_>| Error::from(client.load(commands).done().unwrap_err()).outcome();
    assert_eq!(load(vec![cmd("")]), Outcome::NotExecuted);
    assert_eq!(load(vec![cmd(""), command::Build.incr("n")]), Outcome::Unknown);
}

#[test]
fn a_flood_of_replies_is_read_to_its_end() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    client.set("key", vec![b'x'; 900]).done().unwrap();
    for count in (3000..30_000).step_by(3001) {
        let replies = client.run((0..count).map(|_| line("GET key")).collect()).done().unwrap();
        let whole = |reply: &Value| reply.as_bytes().is_some_and(|it| it.len() == 900);
        assert_eq!(replies.into_results().flatten().filter(whole).count(), count);
    }
}

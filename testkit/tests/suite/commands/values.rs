use super::*;

#[derive(Debug, PartialEq)]
struct UserId(u64);

impl ToArg for UserId {
    fn to_arg(&self) -> Arg<'_> {
        format!("user:{}", self.0).into_arg()
    }
}

impl FromValue for UserId {
    fn from_value(value: Value) -> Result<Self> {
        let id = String::from_value(value)?.strip_prefix("user:").and_then(|id| id.parse().ok());
        id.map(Self).ok_or_else(|| Error::conversion("not a user's id"))
    }
}

fn round_trip<T: ToArg + FromValue + PartialEq + Debug + Send + Sync + 'static>(
    c: &Client,
    value: T,
) {
    c.set("a", &value).done().unwrap();
    gives!(c.get::<T>("a"), Some(value));
}

#[test]
fn what_is_stored_is_read_back() {
    alone(|c, _| {
        round_trip(c, String::new());
        round_trip(c, "héllo\r\n".to_owned());
        round_trip(c, Vec::from_iter(0..=u8::MAX));
        round_trip(c, Bytes::from(vec![7; 100_000]));
        round_trip(c, i128::MIN);
        round_trip(c, u64::MAX);
        round_trip(c, f64::MAX);
        round_trip(c, f64::MIN_POSITIVE);
        round_trip(c, 0.1_f32);
        round_trip(c, f32::MAX);
        round_trip(c, false);
        round_trip(c, UserId(7));
        round_trip(c, Json(BTreeMap::from([("a".to_owned(), vec![Some(1), None])])));
    });
}

#[test]
fn a_reply_that_does_not_fit_names_its_command_and_the_remedy() {
    alone(|c, _| {
        c.set("a", 300).done().unwrap();
        let error = c.get::<u8>("a").done().unwrap_err();
        assert_eq!((error.command(), error.outcome()), (Some("GET"), Outcome::Executed));
        fails!(c.get::<u8>("a"), Conversion, "out of range for `u8`");
        fails!(c.get::<UserId>("a"), Conversion, "not a user's id");
        fails!(c.get::<Json<String>>("a"), Conversion, "does not fit");
        fails!(c.call::<String>(cmd("GET").arg("x")), Conversion, "ask for an `Option`");
        fails!(c.lpop::<String>("a"), Server, "WRONGTYPE");
    });
}

#[test]
fn a_value_that_cannot_be_encoded_is_never_sent() {
    alone(|c, _| {
        let bad = || Json(BTreeMap::from([((1, 2), 3)]));
        fails!(c.rpush("l", (1, bad(), 3)), InvalidCommand, "cannot be written as JSON");
        fails!(c.eval::<()>(&Script::new("return 1"), bad(), ()), InvalidCommand, "JSON");
        fails!(c.zlexcount("z", bad()..), InvalidCommand, "JSON");
        gives!(c.dbsize(), 0);
    });
}

#[test]
fn typed_commands_join_pipelines_and_transactions() {
    everywhere(|c| {
        let mut pipeline = crate::slotwise::Pipeline::new();
        let added = pipeline.zadd("b", [('x', 1.5)]);
        let range = pipeline.zrange_withscores::<char>("b", ZRange::all());
        let refused = pipeline.setex("a", 1, Duration::ZERO);
        let mut replies = c.run(pipeline).done().unwrap();
        assert_eq!(replies.take(added).unwrap(), 1);
        assert_eq!(replies.take(range).unwrap(), [('x', 1.5)]);
        assert_eq!(replies.take(refused).unwrap_err().kind(), ErrorKind::InvalidCommand);

        let mut transaction = crate::slotwise::Transaction::new();
        let popped = transaction.zpopmin::<char>("b");
        let kind = transaction.key_type("b");
        let mut replies = c.exec(transaction).done().unwrap();
        assert_eq!(replies.take(popped).unwrap(), Some(('x', 1.5)));
        assert_eq!(replies.take(kind).unwrap(), None);
    });
}

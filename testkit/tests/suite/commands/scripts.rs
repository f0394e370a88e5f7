use super::*;

const LIBRARY: &str = "#!lua name=lib
redis.register_function('add', function(keys, args)
    return redis.call('INCRBY', keys[1], args[1])
end)
redis.register_function{
    function_name = 'peek', description = 'looks', flags = {'no-writes'},
    callback = function(keys) return redis.call('GET', keys[1]) end,
}";

#[test]
fn a_script_gets_its_keys_and_arguments() {
    everywhere(|c| {
        let echo = Script::new("return {KEYS, ARGV}");
        gives!(c.eval::<[Vec<String>; 2]>(&echo, (), ()), [[""; 0]; 2]);
        let (keys, args) = (["{k}1", "{k}2"], (1, "x", [2.5, 3.5]));
        let expected = [vec!["{k}1", "{k}2"], vec!["1", "x", "2.5", "3.5"]];
        gives!(c.eval_ro::<[Vec<String>; 2]>(&echo, keys, args), expected);
        let write = Script::new("return redis.call('INCRBY', KEYS[1], ARGV[1])");
        gives!(c.eval::<i64>(&write, "n", 5), 5);
        fails!(c.eval_ro::<i64>(&write, "n", 5), Server, "read-only");
    });
}

#[test]
fn a_scripts_reply_reads_alike_under_both_protocols() {
    everywhere(|c| {
        let script = |reply| Script::new(format!("redis.setresp(3) return {reply}"));
        gives!(c.eval::<(bool, bool)>(&script("{true, false}"), (), ()), (true, false));
        gives!(c.eval::<bool>(&Script::new("return false"), (), ()), false);
        gives!(c.eval::<f64>(&script("{double = 1.5}"), (), ()), 1.5);
        gives!(c.eval::<Vec<(char, u8)>>(&script("{map = {a = 1}}"), (), ()), [('a', 1)]);
        let big = script("{big_number = '18446744073709551616'}");
        gives!(c.eval::<u128>(&big, (), ()), 1 << 64);
        let nested = script("{1, redis.error_reply('MINE went wrong')}");
        fails!(c.eval::<Vec<i64>>(&nested, (), ()), Server, "MINE went wrong");
    });
}

#[test]
fn scripts_are_loaded_and_flushed() {
    everywhere(|c| {
        let (one, two) = (Script::new("return 1"), Script::new("return 2"));
        gives!(c.script_load(&one), ());
        gives!(c.script_exists([one.sha1(), two.sha1()]), [true, false]);
        gives!(c.script_flush(), ());
        gives!(c.script_load(&two), ());
        gives!(c.script_exists([one.sha1(), two.sha1()]), [false, true]);
        gives!(c.script_flush_with(FlushMode::Async), ());
        gives!(c.script_exists(two.sha1()), [false]);
        fails!(c.script_load(&Script::new("return (")), Server, "compiling");
        fails!(c.script_kill(), Server, "NOTBUSY");
    });
}

#[test]
fn functions_are_loaded_and_called() {
    everywhere(|c| {
        gives!(c.function_load(LIBRARY), "lib");
        fails!(c.function_load(LIBRARY), Server, "already exists");
        gives!(c.function_load_replace(LIBRARY), "lib");
        for key in ['a', 'b', 'c'] {
            gives!(c.fcall::<i64>("add", key, 2), 2);
            gives!(c.fcall_ro::<i64>("peek", key, ()), 2);
        }
        fails!(c.function_kill(), Server, "NOTBUSY");

        let library = c.function_list().done().unwrap().remove(0);
        assert_eq!((&*library.name, &*library.engine, library.code), ("lib", "LUA", None));
        let peek = library.functions.into_iter().find(|it| it.name == "peek").unwrap();
        assert_eq!((peek.description, peek.flags), (some("looks"), vec!["no-writes".into()]));
        let options = FunctionListOptions::new().matching("l*").with_code();
        assert_eq!(c.function_list_with(options).done().unwrap()[0].code, some(LIBRARY));

        let dump = c.function_dump().done().unwrap();
        gives!(c.function_delete("lib"), ());
        for policy in [RestorePolicy::Append, RestorePolicy::Replace, RestorePolicy::Flush] {
            gives!(c.function_restore(&dump, policy), ());
        }
        fails!(c.function_restore(&dump, RestorePolicy::Append), Server, "already exists");
        gives!(c.function_flush_with(FlushMode::Sync), ());
        gives!(c.function_load(LIBRARY), "lib");
        gives!(c.function_flush(), ());
        gives!(c.function_list(), []);
    });
}

//! Users and their permissions.

use alloc::{string::String, vec::Vec};
use core::fmt;
use core::time::Duration;

use super::reply::{self, Fields, record};
use super::server::Info;
use crate::{Error, FromValue, Value};

macro_rules! methods {
    () => {
        /// `ACL WHOAMI`: the user that this client is logged in as.
        fn acl_whoami(self) -> Self::Output<String> {
            send(self, cmd("ACL").arg("WHOAMI"))
        }

        /// `ACL USERS`: the names of one node's users.
        fn acl_users(self) -> Self::Output<Vec<String>> {
            send(self, cmd("ACL").arg("USERS"))
        }

        /// `ACL LIST`: one node's users, each as a line of an ACL file.
        fn acl_list(self) -> Self::Output<Vec<String>> {
            send(self, cmd("ACL").arg("LIST"))
        }

        /// `ACL GETUSER`: what `user` may do on one node, if there is such a user.
        fn acl_getuser(self, user: impl ToArg) -> Self::Output<Option<AclUser>> {
            send(self, cmd("ACL").arg("GETUSER").arg(user))
        }

        /// `ACL SETUSER`: applies `rules`, such as `["on", ">password", "~cache:*", "+get"]`, to
        /// `user` on every node, creating the user if need be.
        fn acl_setuser(self, user: impl ToArg, rules: impl ToArgs) -> Self::Output<()> {
            send(self, cmd("ACL").arg("SETUSER").arg(user).args(rules))
        }

        /// `ACL DELUSER`: deletes `users` on every node, and closes their connections. Gives how
        /// many existed.
        fn acl_deluser(self, users: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("ACL").arg("DELUSER").args(users))
        }

        /// `ACL DRYRUN`: why `user` may not run `command`, or `None` if they may. The command is
        /// not run.
        fn acl_dryrun(self, user: impl ToArg, command: &Command) -> Self::Output<Option<String>> {
            let command = cmd("ACL").arg("DRYRUN").arg(user).parts_of(command);
            self.dispatch(command, |verdict| {
                Ok(Some(reply::lossy(verdict)?).filter(|it| it != "OK"))
            })
        }

        /// `ACL CAT`: the categories of commands that rules can name.
        fn acl_cat(self) -> Self::Output<Vec<String>> {
            send(self, cmd("ACL").arg("CAT"))
        }

        /// `ACL CAT` for one category: the commands in it.
        fn acl_cat_with(self, category: impl ToArg) -> Self::Output<Vec<String>> {
            send(self, cmd("ACL").arg("CAT").arg(category))
        }

        /// `ACL GENPASS`: a random password of `bits` bits, in hexadecimal.
        fn acl_genpass(self, bits: u32) -> Self::Output<String> {
            send(self, cmd("ACL").arg("GENPASS").arg(bits))
        }

        /// `ACL LOG`: one node's latest `count` refusals, newest first.
        fn acl_log(self, count: u64) -> Self::Output<Vec<AclRefusal>> {
            send(self, cmd("ACL").arg("LOG").arg(args::count(count)))
        }

        /// `ACL LOG RESET`: has one node forget its refusals.
        fn acl_log_reset(self) -> Self::Output<()> {
            send(self, cmd("ACL").args(["LOG", "RESET"]))
        }

        /// `ACL SAVE`: has every node write its users to its ACL file.
        fn acl_save(self) -> Self::Output<()> {
            send(self, cmd("ACL").arg("SAVE"))
        }

        /// `ACL LOAD`: has every node replace its users with those in its ACL file.
        fn acl_load(self) -> Self::Output<()> {
            send(self, cmd("ACL").arg("LOAD"))
        }
    };
}
pub(super) use methods;

/// The reply to [`acl_getuser`](super::Commands::acl_getuser).
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct AclUser {
    /// Flags such as `on` and `nopass`.
    pub flags: Vec<String>,
    /// The SHA-256 digest of each password, in hexadecimal.
    pub password_hashes: Vec<String>,
    /// What the user may do.
    pub rules: AclRules,
    /// Further sets of rules. A command is allowed if any one set allows it.
    pub selectors: Vec<AclRules>,
}

impl FromValue for AclUser {
    fn from_value(value: Value) -> Result<Self, Error> {
        let rules = AclRules::from_value(value.clone())?;
        let mut fields = Fields::from_value(value)?;
        Ok(Self {
            flags: fields.take("flags")?,
            password_hashes: fields.take("passwords")?,
            rules,
            selectors: fields.take("selectors")?,
        })
    }
}

impl fmt::Debug for AclUser {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The hashes have no salt, so a weak password could be found from one.
        f.debug_struct("AclUser")
            .field("flags", &self.flags)
            .field("rules", &self.rules)
            .field("selectors", &self.selectors)
            .finish_non_exhaustive()
    }
}

record! {
    /// A set of permissions, each as rules with spaces between them.
    pub struct AclRules {
        /// Such as `-@all +get`.
        commands: String = "commands",
        /// Such as `~cache:*`.
        keys: String = "keys" by reply::lossy,
        /// Such as `&news`.
        channels: String = "channels" by reply::lossy,
    }
}

record! {
    /// An entry of [`acl_log`](super::Commands::acl_log).
    pub struct AclRefusal {
        /// How many refusals like this one it stands for.
        count: u64 = "count",
        /// What was at fault: `auth`, `command`, `key` or `channel`.
        reason: String = "reason",
        /// Where it happened, such as `toplevel`, `multi` or `lua`.
        context: String = "context",
        /// The name of the command, key or channel.
        object: String = "object" by reply::lossy,
        /// The user who was refused.
        user: String = "username" by reply::lossy,
        /// How long ago it last happened.
        age: Duration = "age-seconds"
            by |age| Ok(Duration::try_from_secs_f64(f64::from_value(age)?).unwrap_or_default()),
        /// The connection that was refused.
        client: Info = "client-info" by Info::words,
    }
}

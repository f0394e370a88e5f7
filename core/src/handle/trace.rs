//! A span for each call, named by OpenTelemetry's conventions for databases.

#[cfg(not(feature = "tracing"))]
pub(super) use off::Trace;
#[cfg(feature = "tracing")]
pub(super) use on::Trace;

#[cfg(feature = "tracing")]
mod on {
    use std::fmt::{self, Write};

    use tracing::{Span, field};

    use crate::engine::{Completion, Work};
    use crate::resp::Text;
    use crate::{Address, Config};

    /// How much of a call's text goes in its span.
    const MAX_TEXT: usize = 1024;

    /// The span, and the node to name in it once no lock is held.
    pub(in crate::handle) struct Trace(Option<Box<(Span, Option<Address>)>>);

    impl Trace {
        #[inline]
        pub(in crate::handle) fn none() -> Self {
            Self(None)
        }

        #[inline]
        pub(in crate::handle) fn begin(work: &Work, config: &Config) -> Self {
            let Some(name) = work.name() else { return Self(None) };
            let span = tracing::info_span!(
                target: "slotwise",
                "redis",
                otel.name = %Operation(name, work),
                otel.kind = "client",
                otel.status_code = field::Empty,
                db.system.name = "redis",
                db.namespace = %config.database,
                db.operation.name = %Operation(name, work),
                // Exporters turn an unsigned number into a string.
                db.operation.batch.size = Some(work.command_count() as i64).filter(|&size| size != 1),
                db.stored_procedure.name = procedure(work),
                db.query.text = config.trace_arguments.then(|| field::display(Query(work))),
                db.response.status_code = field::Empty,
                server.address = field::Empty,
                server.port = field::Empty,
                network.peer.address = field::Empty,
                network.peer.port = field::Empty,
                error.type = field::Empty,
                slotwise.confirmation.replicas = field::Empty,
                slotwise.confirmation.duration = field::Empty,
            );
            Self((!span.is_disabled()).then(|| Box::new((span, None))))
        }

        /// Asks which node answered, if there is a span to say it in.
        #[inline]
        pub(in crate::handle) fn note_node(&mut self, node: impl FnOnce() -> Option<Address>) {
            if let Some(trace) = self.0.as_mut() {
                trace.1 = node();
            }
        }

        #[inline]
        pub(in crate::handle) fn end(&mut self, completion: &Completion) {
            let Some(trace) = self.0.take() else { return };
            let (span, node) = *trace;
            let error = completion.first_error();
            if let Some(node) = node.as_ref().or_else(|| error?.node()) {
                span.record("server.address", node.host().or(node.path()));
                span.record("server.port", node.port().map(i64::from));
                // A name says nothing of which address was reached.
                if !node.is_name() {
                    span.record("network.peer.address", node.host().or(node.path()));
                    span.record("network.peer.port", node.port().map(i64::from));
                }
            }
            if let Some(confirmation) = completion.confirmation() {
                span.record("slotwise.confirmation.replicas", i64::from(confirmation.replicas));
                span.record("slotwise.confirmation.duration", confirmation.waited.as_secs_f64());
            }
            if let Some(error) = error {
                span.record("otel.status_code", "ERROR");
                // A script's error may begin with anything, its arguments included.
                let is_code = |code: &&str| code.bytes().all(|byte| byte.is_ascii_uppercase());
                match error.code().filter(is_code) {
                    Some(code) => {
                        span.record("db.response.status_code", code).record("error.type", code)
                    }
                    None => span.record("error.type", field::debug(error.kind())),
                };
            }
        }
    }

    /// A call's name, and for a batch of one kind of command, that command's too.
    struct Operation<'a>(&'a str, &'a Work);

    impl fmt::Display for Operation<'_> {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            let Self(name, work) = *self;
            let mut commands = work.commands();
            match commands.next().filter(|first| first.name() != name) {
                Some(first) if commands.all(|it| it.name() == first.name()) => {
                    write!(f, "{name} {}", first.name())
                }
                _ => f.write_str(name),
            }
        }
    }

    /// The digest of the script, or the name of the function, that a lone command runs.
    fn procedure(work: &Work) -> Option<String> {
        work.name().filter(|name| name.starts_with("EVALSHA") || name.starts_with("FCALL"))?;
        Some(String::from_utf8_lossy(work.commands().next()?.parts().nth(1)?).into_owned())
    }

    /// A call's commands with their arguments, less those that may hold a password.
    struct Query<'a>(&'a Work);

    impl fmt::Display for Query<'_> {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            let mut text = String::new();
            for command in self.0.commands() {
                let name = command.name();
                // Only sentinels have that command, so the routing table does not.
                let secret = command.spec().secret || name.eq_ignore_ascii_case("SENTINEL");
                write!(text, "{}{name}", if text.is_empty() { "" } else { "; " })?;
                for argument in command.parts().skip(name.split(' ').count()) {
                    match text.len() {
                        MAX_TEXT.. => return write!(f, "{text} ..."),
                        _ if secret => text.push_str(" ?"),
                        _ => {
                            write!(text, " {:?}", Text(&argument[..argument.len().min(MAX_TEXT)]))?
                        }
                    }
                }
            }
            f.write_str(&text)
        }
    }
}

#[cfg(not(feature = "tracing"))]
mod off {
    use crate::engine::{Completion, Work};
    use crate::{Address, Config};

    pub(in crate::handle) struct Trace;

    impl Trace {
        pub(in crate::handle) fn none() -> Self {
            Self
        }

        pub(in crate::handle) fn begin(_: &Work, _: &Config) -> Self {
            Self
        }

        pub(in crate::handle) fn note_node(&mut self, _: impl FnOnce() -> Option<Address>) {}

        pub(in crate::handle) fn end(&mut self, _: &Completion) {}
    }
}

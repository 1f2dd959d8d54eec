//! Printing the warnings that the library sends through `tracing`.

use std::fmt::{self, Write};

use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use crate::console;

pub fn print_those_of_the_library() {
    // It fails only if there is a subscriber already, and this is the program's only one.
    let _ = tracing::subscriber::set_global_default(Printer);
}

/// `tracing-subscriber` would add to the time of each start, and cannot warn once for a cause.
struct Printer;

impl Subscriber for Printer {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.is_event()
            && *metadata.level() <= Level::WARN
            && metadata.target().starts_with("restamp")
            // The warnings of tasks reach `TaskCache::on_event` too, and are printed there.
            && metadata.fields().field("task").is_none()
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::WARN)
    }

    fn event(&self, event: &Event) {
        let mut text = Text(String::new());
        event.record(&mut text);
        // The name is the event's place in the source, and so stands for its cause.
        console::warn_once(event.metadata().name(), text.0);
    }

    fn new_span(&self, _: &Attributes) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}

/// An event's message, and then the values of its other fields.
struct Text(String);

impl Visit for Text {
    fn record_debug(&mut self, _: &Field, value: &dyn fmt::Debug) {
        let separator = if self.0.is_empty() { "" } else { ": " };
        let _ = write!(self.0, "{separator}{value:?}");
    }
}

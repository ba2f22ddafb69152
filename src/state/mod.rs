//! What the daemon and the commands share: the stored files, the status file and the control protocol.

pub mod ban_journal;
pub mod control;
mod current;
mod failure;
pub mod lock;
pub mod records;
mod status_file;
mod store;
mod writer;

pub use self::current::{current, time_left};
pub use self::failure::{Context, Failure};
pub use self::status_file::{Fallback, Publisher, State, Tunnel, timestamp, unix_millis};
pub use self::store::{Record, Store};
pub use self::writer::RecordWriter;

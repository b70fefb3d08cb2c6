//! The tree through its public interface. One program, since each takes a while to link.

mod against_a_map;
mod counting;
mod crashes;
mod damage;
mod format_1;
mod limits;
mod model;
mod readers;
mod sharing;
mod threads;
mod transactions;

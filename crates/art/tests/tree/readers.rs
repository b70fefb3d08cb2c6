//! Read-only openers beside a writer that trims the log and deletes packs under them.

use bytekeel_art::{Error, Result, Tree, TreeOptions};
use bytekeel_io::sim::Disk;
use fastrand::Rng;

use crate::model::{CRAMPED, Map, READER, Write, check_read, content_of, for_seeds};

/// A key of its own numbers each state.
fn state_of(reader: &Tree) -> Result<usize> {
    Ok(reader.get(b"state")?.map_or(0, |number| usize::from_le_bytes(number.try_into().expect("a number"))))
}

#[test]
fn a_reader_sees_only_durable_states_of_the_writer_and_never_an_earlier_one() {
    for_seeds(8, |seed| {
        let (rng, disk) = (&mut Rng::with_seed(seed), Disk::new(seed));
        let mut writer = Tree::open_in(disk.folder(), CRAMPED)?;
        let reader = Tree::open_in(disk.folder(), READER)?;
        let (mut states, mut flushed, mut seen) = (vec![Map::new()], 0, 0);
        let mut held = (reader.snapshot()?, Map::new());
        for _ in 0..400 {
            check_read(rng, &held.0, &held.1)?;
            let mut map = states[states.len() - 1].clone();
            match rng.u8(..40) {
                0 => writer = writer.close().and_then(|()| Tree::open_in(disk.folder(), CRAMPED))?,
                1..3 => writer.checkpoint()?,
                3 => writer.compact()?,
                4..8 => writer.flush().map(|()| flushed = states.len() - 1)?,
                8..10 => reader.refresh().map(|()| seen = seen.max(flushed))?,
                10 => {
                    let copy = Disk::new(seed);
                    reader.backup_in(copy.folder())?;
                    let copied = content_of(&*Tree::open_in(copy.folder(), CRAMPED)?)?;
                    assert!(states[seen.max(flushed)..].contains(&copied));
                }
                11..16 => {
                    // The first pass may move it forward midway. With the writer at rest, the second cannot.
                    reader
                        .entries(Default::default(), bytekeel_art::Direction::Forward)
                        .try_for_each(|entry| entry.map(drop))?;
                    let shown = content_of(&reader)?;
                    seen += states[seen..]
                        .iter()
                        .position(|state| *state == shown)
                        .expect("a state, and no earlier");
                    if rng.u8(..4) == 0 {
                        held = (reader.snapshot()?, shown);
                    }
                }
                _ => {
                    let write = Write::random(rng, &map, 40 << 10);
                    assert_eq!(write.on_tree(&writer)?, write.on_map(&mut map));
                    states.push(map);
                }
            }
        }
        Ok(())
    });
}

#[test]
fn a_reader_does_not_see_what_a_power_cut_could_take_back() -> Result<()> {
    let disk = Disk::new(0);
    let writer = Tree::open_in(disk.folder(), CRAMPED)?;
    writer.put(b"state", &1usize.to_le_bytes())?;
    let reader = Tree::open_in(disk.folder(), READER)?;
    assert_eq!(reader.refresh().and_then(|()| state_of(&reader))?, 0);
    writer.flush()?;
    assert_eq!(reader.refresh().and_then(|()| state_of(&reader))?, 1);
    assert!(matches!(reader.put(b"", b""), Err(Error::ReadOnly)));
    assert!(matches!(reader.checkpoint(), Err(Error::ReadOnly)));
    Ok(())
}

#[test]
fn a_reader_keeps_to_its_cache_however_much_the_tail_has_changed() -> Result<()> {
    let (disk, roomy) = (Disk::new(0), TreeOptions { flush_interval: None, ..TreeOptions::default() });
    let writer = Tree::open_in(disk.folder(), roomy)?;
    (0..1200u32).try_for_each(|key| writer.put(&key.to_le_bytes(), &key.to_le_bytes().repeat(5000)))?;
    writer.flush()?;
    let reader =
        Tree::open_in(disk.folder(), TreeOptions { read_only: true, cache_bytes: 2 << 20, ..roomy })?;
    assert!(content_of(&reader)? == content_of(&writer)?);
    assert!(reader.stats().cached_bytes <= 2 << 20);
    Ok(())
}

#[test]
fn a_reader_that_keeps_up_takes_up_newer_checkpoints_in_place_of_its_own_copies() -> Result<()> {
    let disk = Disk::new(0);
    let writer = Tree::open_in(disk.folder(), CRAMPED)?;
    let reader = Tree::open_in(disk.folder(), READER)?;
    for key in 0..300u32 {
        writer.put(&key.to_be_bytes(), &[7; 4000])?;
        writer.flush()?;
        reader.refresh()?;
        if key % 8 == 0 {
            writer.checkpoint()?;
        }
        assert!(reader.stats().log_bytes <= 4 * READER.checkpoint_bytes, "{:?}", reader.stats());
    }
    assert!(content_of(&reader)? == content_of(&writer)?);
    Ok(())
}

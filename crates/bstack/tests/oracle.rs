//! Beside the crate `bstack`: each opens what the other wrote, recovers alike, and is shut out by the other.

use std::error::Error as AnyError;
use std::{fs, io, thread};

use bytekeel_bstack::{Error, Stack, StackOptions};

type Outcome = Result<(), Box<dyn AnyError>>;

#[test]
fn each_goes_on_where_the_other_left_off() -> Outcome {
    let scratch = tempfile::tempdir()?;
    for (first_turn, name) in ["ours", "theirs"].into_iter().enumerate() {
        let (path, mut rng, mut model) = (scratch.path().join(name), fastrand::Rng::with_seed(1), Vec::new());
        for turn in first_turn..20 {
            let data: Vec<u8> = (0..rng.usize(..5000)).map(|_| rng.u8(..)).collect();
            let (offset, count) = (model.len() as u64, rng.usize(..=data.len()));
            let found = if turn % 2 == 0 {
                let ours = Stack::open(&path, StackOptions::default())?;
                (ours.peek(0)?, ours.push(&data)?, ours.pop(count)?)
            } else {
                let theirs = bstack::BStack::open(&path)?;
                (theirs.peek(0)?, theirs.push(&data)?, theirs.pop(count as u64)?)
            };
            let before = model.clone();
            model.extend(data);
            assert!(found == (before, offset, model.split_off(model.len() - count)));
        }
    }
    Ok(())
}

#[test]
fn both_repair_an_interrupted_file_to_the_same_bytes() -> Outcome {
    let scratch = tempfile::tempdir()?;
    let [source, for_us, for_them] = ["source", "us", "them"].map(|name| scratch.path().join(name));
    for is_ours in [true, false] {
        if is_ours {
            Stack::open(&source, StackOptions::default())?.push(&[7; 100])?;
        } else {
            bstack::BStack::open(&source)?.push([7; 100])?;
        }
        let whole = fs::read(&source)?;
        fs::remove_file(&source)?;
        for (committed, present) in
            [0, 40, 100, 101, u64::MAX].into_iter().flat_map(|len| [0, 60, 100].map(|rest| (len, rest)))
        {
            let interrupted = [&whole[..8], &committed.to_le_bytes(), &whole[16..16 + present]].concat();
            [&for_us, &for_them].into_iter().try_for_each(|path| fs::write(path, &interrupted))?;
            let reader = Stack::open(&for_us, StackOptions { read_only: true, ..StackOptions::default() })?;
            assert_eq!(fs::read(&for_us)?, interrupted);
            let lens = [
                reader.len(),
                Stack::open(&for_us, StackOptions::default())?.len(),
                bstack::BStack::open(&for_them)?.len()?,
            ];
            assert_eq!(lens, [committed.min(present as u64); 3]);
            assert_eq!(fs::read(&for_us)?, fs::read(&for_them)?);
        }
    }
    Ok(())
}

#[test]
fn each_is_shut_out_by_the_others_lock() -> Outcome {
    let scratch = tempfile::tempdir()?;
    let path = scratch.path().join("stack");
    let ours = Stack::open(&path, StackOptions::default())?;
    assert_eq!(bstack::BStack::open(&path).err().map(|error| error.kind()), Some(io::ErrorKind::WouldBlock));
    ours.close()?;
    let _theirs = bstack::BStack::open(&path)?;
    assert!(matches!(Stack::open(&path, StackOptions::default()), Err(Error::Locked { .. })));
    Ok(())
}

#[test]
fn what_threads_push_pop_and_read_side_by_side_is_whole_for_the_other_too() -> Outcome {
    let scratch = tempfile::tempdir()?;
    let path = scratch.path().join("stack");
    let stack = Stack::open(&path, StackOptions::default())?;
    let is_whole = |bytes: &[u8]| bytes.chunks(100).all(|push| push == [push[0]; 100] && push[0] > 0);
    let work = |byte: u8| {
        for round in 0..90 {
            assert!(stack.push(&[byte; 100])?.is_multiple_of(100));
            assert!(round % 3 < 2 || is_whole(&stack.pop(100)?));
            assert!(is_whole(&stack.peek(0)?));
        }
        Ok::<(), Error>(())
    };
    thread::scope(|scope| {
        [1, 2, 3, 4]
            .map(|byte| scope.spawn(move || work(byte)))
            .into_iter()
            .try_for_each(|thread| thread.join().expect("no panic"))
    })?;
    drop(stack);
    let bytes = bstack::BStack::open(&path)?.peek(0)?;
    assert!(bytes.len() == 4 * 60 * 100 && is_whole(&bytes));
    Ok(())
}

#[test]
fn a_reader_takes_no_pop_of_theirs_for_damage() -> Outcome {
    let scratch = tempfile::tempdir()?;
    let path = scratch.path().join("stack");
    let theirs = bstack::BStack::open(&path)?;
    let reader = Stack::open(&path, StackOptions { read_only: true, ..StackOptions::default() })?;
    let writer = thread::spawn(move || {
        (0..300).try_for_each(|_| theirs.push([7; 8]).and_then(|_| theirs.pop(8)).map(drop))
    });
    while !writer.is_finished() {
        assert!(matches!(reader.get(0..8), Ok(_) | Err(Error::OutOfBounds { .. })));
        assert!([0, 8].contains(&reader.peek(0)?.len()));
    }
    Ok(writer.join().expect("no panic")?)
}

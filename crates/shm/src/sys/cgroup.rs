//! The memory limit of the container that this process runs in. Shared memory counts toward it.

use std::fs;
use std::path::Path;

/// The tightest limit on the process's control group, or on any above it.
pub fn memory_limit_bytes() -> Option<u64> {
    tightest_limit(&fs::read_to_string("/proc/self/cgroup").ok()?, Path::new("/sys/fs/cgroup"))
}

fn tightest_limit(memberships: &str, root: &Path) -> Option<u64> {
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        // A container may see its own group at the mount's root, whatever path is listed for it.
        let read = |group: &Path| fs::read_to_string(mount.join(group).join(file)).ok()?.trim().parse().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    memberships.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_above_the_group_holds_in_both_versions() {
        let root = tempfile::tempdir().unwrap();
        let files = [
            ("pod/memory.max", "3000\n"),
            ("pod/app/memory.max", "max\n"),
            ("other/memory.max", "10\n"),
            ("memory/memory.limit_in_bytes", "2000\n"),
        ];
        for (file, text) in files {
            fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
            fs::write(root.path().join(file), text).unwrap();
        }
        assert_eq!(tightest_limit("0::/pod/app\n", root.path()), Some(3000));
        assert_eq!(tightest_limit("3:cpu:/other\n4:memory:/docker/abc\n", root.path()), Some(2000));
        assert_eq!(tightest_limit("0::/\n", root.path()), None);
    }
}

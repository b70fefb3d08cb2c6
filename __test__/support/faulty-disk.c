// Preloaded, it makes file calls misbehave while a file named for the fault exists in the folder $FAULTS.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifndef __GLIBC__
#define pwrite64 pwrite
#define pread64 pread
#define off64_t off_t
#endif

static int is_on(const char *fault) {
  char path[4096];
  snprintf(path, sizeof path, "%s/%s", getenv("FAULTS"), fault);
  return access(path, F_OK) == 0;
}

static int fail(int code) {
  errno = code;
  return -1;
}

static int has_in_path(int file, const char *text) {
  char link[64], path[4096] = {0};
  snprintf(link, sizeof link, "/proc/self/fd/%d", file);
  return readlink(link, path, sizeof path - 1) > 0 && strstr(path, text);
}

// Only the files whose path says so are on the slow disk.
static void wait_for_slow_disk(int file) {
  while (is_on("slow-disk") && has_in_path(file, "on a slow disk")) usleep(5000);
}

static int takes_room_for_records(int file, const char *bytes, size_t count, off64_t offset) {
  int is_zeros = bytes[0] == 0 && memcmp(bytes, bytes + 1, count - 1) == 0;
  return !is_zeros && has_in_path(file, ".seg") && lseek(file, offset, SEEK_HOLE) < offset + (off64_t)count;
}

long syscall(long number, ...) {
  long args[6];
  va_list list;
  va_start(list, number);
  for (int index = 0; index < 6; index++) args[index] = va_arg(list, long);
  va_end(list);
  // From Node 22 on, libuv has an io_uring of its own, and aborts if that fails.
  Dl_info caller;
  if (number == SYS_io_uring_enter && is_on("uring-refused") && dladdr(__builtin_return_address(0), &caller) &&
      strstr(caller.dli_fname, ".node"))
    return fail(EPERM);
  static long (*real)(long, ...);
  if (!real) real = dlsym(RTLD_NEXT, "syscall");
  return real(number, args[0], args[1], args[2], args[3], args[4], args[5]);
}

ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset) {
  while (is_on("stalled")) usleep(1000);
  wait_for_slow_disk(file);
  if (is_on("write-fails")) return fail(EIO);
  if (is_on("room-for-zeros-only") && takes_room_for_records(file, bytes, count, offset)) return fail(ENOSPC);
  if (is_on("direct-refused") && fcntl(file, F_GETFL) & O_DIRECT) return fail(EINVAL);
  if (is_on("short-writes") && count > 10) count = count * 2 / 3;
  return syscall(SYS_pwrite64, file, bytes, count, offset);
}

ssize_t pread64(int file, void *bytes, size_t count, off64_t offset) {
  while (is_on("reads-stalled")) usleep(1000);
  if (is_on("main-thread-reads-fail") && syscall(SYS_gettid) == getpid()) return fail(EIO);
  if (is_on("direct-refused") && fcntl(file, F_GETFL) & O_DIRECT) return fail(EINVAL);
  return syscall(SYS_pread64, file, bytes, count, offset);
}

int fdatasync(int file) {
  wait_for_slow_disk(file);
  char path[4096];
  snprintf(path, sizeof path, "%s/syncs", getenv("FAULTS"));
  // Each sync adds a byte to this file, where it exists.
  int tally = open(path, O_WRONLY | O_APPEND);
  if (tally >= 0 && (write(tally, ".", 1) != 1 || close(tally) != 0)) abort();
  return is_on("sync-fails") ? fail(EIO) : syscall(SYS_fdatasync, file);
}

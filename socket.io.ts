export { createAdapter } from './src/adapters/socket.io/create-adapter'

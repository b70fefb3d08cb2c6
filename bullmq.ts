export { type BytekeelConnection, createBytekeelBackend } from './src/adapters/bullmq/create-backend'
